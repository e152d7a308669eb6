"""Run a model that answers in batches on an env."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from kerneltd.core.arguments import as_probabilities
from kerneltd.core.seeds import draw_index
from kerneltd.core.types import Floats
from kerneltd.experience.action_spaces import bounds_of, copied
from kerneltd.experience.logged_actions import LoggedActions
from kerneltd.experience.observations import stack
from kerneltd.experience.policies.base import Episode
from kerneltd.experience.policies.batch_models import (
    OUTPUTS_ADVICE,
    Answer,
    BatchModel,
    Outputs,
    own_spaces,
)
from kerneltd.experience.policies.plain import PredictorPolicy, UsersCode, called


class BatchModelPolicy(UsersCode):
    """Runs a model on batches, or on one observation at a time if it takes no batches."""

    def __init__(
        self,
        code: Any,
        outputs: Outputs | None,
        deterministic: bool,
        actions: Space[Any],
        seed: int,
    ) -> None:
        super().__init__(code, actions)
        self._model = BatchModel(code, outputs, deterministic, seed)
        self._rng = np.random.default_rng(seed)
        self._single = PredictorPolicy(code, actions)
        self._known = None
        if isinstance(actions, spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary):
            self._known = LoggedActions.of(bounds_of(actions)[0][None], (), copied(actions))
        if (own := own_spaces(code)[1]) is not None and not _are_alike(own, actions):
            raise ValueError(
                f"the model's actions are {own}, but the env's are {actions}: use the env that it "
                "was made for"
            )

    def act(self, observations: Sequence[Any], episodes: Sequence[Episode]) -> list[Any]:
        if (answer := self._answer(observations)) is None:
            return self._single.act(observations, episodes)
        if (table := answer.probabilities) is None:
            return [self._checked(action) for action in answer.actions]
        drawn = [draw_index(row, self._rng) for row in table.cumsum(axis=1)]
        for episode, row, index in zip(episodes, table, drawn, strict=True):
            episode.probability = row[index]
        return [self._checked(answer.classes[index]) for index in drawn]

    def probabilities(self, observations: Sequence[Any], masks: Any = None) -> Floats | None:
        space = self._actions
        answer = self._answer(observations) if isinstance(space, spaces.Discrete) else None
        if answer is None or answer.probabilities is None:
            return None
        assert isinstance(space, spaces.Discrete)
        table = np.zeros((len(observations), space.n))
        table[:, [self._checked(x) - space.start for x in answer.classes]] = answer.probabilities
        return table

    def _answer(self, observations: Sequence[Any]) -> Answer | None:
        known = self._known
        answer: Answer | None = called(
            self._model.answer, stack(observations), observations, actions=known
        )
        if answer is None:
            return None
        if (table := answer.probabilities) is None:
            if (
                known is not None
                and answer.actions.dtype.kind == "f"
                and (answer.actions % 1).any()
            ):
                raise ValueError(
                    f"the model's numbers are not in the env's {self._actions}. {OUTPUTS_ADVICE}"
                )
            return answer
        if known is None:
            raise ValueError(
                f"the model gives probabilities, but the env's actions are {self._actions}"
            )
        table = as_probabilities("the model's probabilities", table, table.shape)
        return Answer(
            None, table, known.columns(table.shape[1]) if answer.classes is None else answer.classes
        )

    def _checked(self, action: Any) -> Any:
        space = self._actions
        if not isinstance(space, spaces.MultiDiscrete | spaces.MultiBinary):
            return super()._checked(action)
        if np.size(action) != np.prod(space.shape) or not space.contains(
            found := np.reshape(action, space.shape).astype(space.dtype)
        ):
            raise ValueError(
                f"the model gave {action!r}, which is not in the env's {space}: use the env that "
                "it was made for"
            )
        return found


def _are_alike(own: Space[Any], actions: Space[Any]) -> bool:
    are_boxes = isinstance(own, spaces.Box) and isinstance(actions, spaces.Box)
    return spaces.flatdim(own) == spaces.flatdim(actions) and (
        are_boxes or type(own) is type(actions)
    )
