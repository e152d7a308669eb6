"""Ask any kind of policy what it would do at a log's states, where no env steps it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from kerneltd.core.arguments import as_finite
from kerneltd.core.seeds import Purpose, derive_seed
from kerneltd.core.types import Floats
from kerneltd.experience.observations import stack, unflatten
from kerneltd.experience.policies.adapters import as_policy, require_an_instance
from kerneltd.experience.policies.base import Episode, Policy
from kerneltd.experience.policies.batch_models import (
    Answer,
    BatchModel,
    may_take_batches,
    own_spaces,
)
from kerneltd.experience.policies.model import ModelPolicy, is_model
from kerneltd.experience.policies.named_rows import Names
from kerneltd.experience.policies.networks import evaluation_mode, networks_in
from kerneltd.experience.policies.plain import gives_probabilities, gives_samples
from kerneltd.experience.schema import Schema


class Respondent:
    """Queries a policy at logged states, which ``layout`` restores to their original form."""

    def __init__(self, given: Any, layout: Any, schema: Schema | None, seed: int | None) -> None:
        self._layout, self._seed = layout, seed
        self._names = Names(schema) if schema and schema.names and "shape" in layout else None
        stated = given if isinstance(given, ModelPolicy) else None
        self._code = code = given.model if stated else given
        self._rng = np.random.default_rng(own_seed := derive_seed(seed, Purpose.ACTIONS))
        require_an_instance(code)
        self._networks, self.spaces = networks_in(code), own_spaces(code)
        if not (is_model(code) or hasattr(code, "predict")):  # Other code may keep an env's space.
            self.spaces = None, self.spaces[1]
        self._policy: Policy | None = None
        self.model: BatchModel | None = None
        if is_model(code):
            self._policy = as_policy(given, code.observation_space, code.action_space, seed)
        elif not (gives_samples(code) or gives_probabilities(code)) and may_take_batches(code):
            how = (stated.outputs, stated.deterministic) if stated else (None, False)
            self.model = BatchModel(code, *how, schema, own_seed)

    def answer(self, points: Floats, discrete: bool, width: int) -> Answer:
        """The policy's actions or probabilities here. An action has ``width`` dimensions."""
        with evaluation_mode(self._networks):
            if self._names is None:
                return self._answer(points, discrete, width)
            return self._names.asked(lambda: self._answer(points, discrete, width))

    def _answer(self, points: Floats, discrete: bool, width: int) -> Answer:
        code, observations = self._code, self._observations(points)
        if self._policy is not None:
            return self._query_adapter(self._policy, observations, discrete)
        if gives_probabilities(code) and (discrete or not gives_samples(code)):
            table = self._on_batch(code.probabilities, observations)
            return Answer(None, as_finite("the policy's probabilities", table))
        if gives_samples(code):
            return Answer(self._on_batch(lambda x: code.sample(x, self._rng), observations))
        if (model := self.model) is not None:
            if self._on_batch(model.takes_batches, observations, named=False):
                return self._on_batch(
                    lambda x: model.answer(x, discrete, width), observations, named=False
                )
            self.model = None
        if hasattr(code, "predict"):
            self._policy = as_policy(code, spaces.Space(), spaces.Space(), self._seed)
            return self._query_adapter(self._policy, observations, discrete)
        if callable(code):
            return Answer(self._one_by_one(observations))
        return Answer(None, _rows_of_table(code, points) if discrete else np.zeros(0))

    def _observations(self, points: Floats) -> np.ndarray:
        """The points as observations, copied in case the policy modifies its input."""
        if "shape" not in self._layout:
            return stack(unflatten(points, self._layout))
        is_lossy = np.dtype(self._layout["dtype"]).kind != "f" and (points % 1).any()
        kind = np.float64 if is_lossy else self._layout["dtype"]
        return points.astype(kind).reshape(len(points), *self._layout["shape"])

    def _query_adapter(self, policy: Policy, observations: np.ndarray, discrete: bool) -> Answer:
        def ask(batch: np.ndarray) -> Answer:
            table = policy.probabilities(list(batch)) if discrete else None
            if table is not None:
                first = getattr(self.spaces[1], "start", 0)
                return Answer(None, table, first + np.arange(table.shape[1]))
            return Answer(policy.act(list(batch), [Episode() for _ in batch]))

        if not (policy.needs_masks or policy.has_memory):
            with policy.acting():
                answer = self._on_batch(ask, observations, named=False)
        if policy.needs_masks or policy.has_memory:
            raise ValueError(
                "this policy needs action masks or a memory, which a log's rows do not hold: run "
                "it on an env, or wrap it as a function of the observation"
            )
        return answer

    def _on_batch(
        self, ask: Callable[[Any], Any], observations: np.ndarray, named: bool = True
    ) -> Any:
        first = self._described(observations[0])
        try:
            return ask(self._names.batch(observations) if named and self._names else observations)
        except Exception as error:
            raise _failure(
                error, f"a batch of {len(observations):,}, the first being {first}"
            ) from error

    def _one_by_one(self, observations: np.ndarray) -> Sequence[Any]:
        actions, before = list[Any](), observations.copy()
        try:
            for observation in self._names.rows(observations) if self._names else observations:
                actions.append(self._code(observation))
        except Exception as error:
            raise _failure(error, self._described(before[len(actions)])) from error
        if isinstance(actions[0], tuple) and any(x is None for x in actions[0]):
            raise TypeError(
                "the policy gave an action and a state, as predict does: pass the model itself, or "
                "return predict(...)[0]"
            )
        return (
            [x.detach().cpu().numpy() for x in actions]
            if hasattr(actions[0], "detach")
            else actions
        )

    def _described(self, observation: Any) -> str:
        return (self._names.described(observation) if self._names else repr(observation))[:300]


def _failure(error: Exception, given: str) -> ValueError:
    text = str(error.args[0]) if isinstance(error, KeyError) and error.args else str(error)
    return ValueError(
        f"the policy failed on the log's observations with {type(error).__name__}: {text:.900}. It "
        f"was given {given}"
    )


def _rows_of_table(given: Any, points: Floats) -> Floats:
    table = as_finite("the policy table", given)
    if table.ndim != 2:
        raise ValueError(
            f"the policy table has shape {table.shape}: give a row of probabilities for each "
            "state. For one action a state, that is np.eye(A)[actions]"
        )
    if (
        points.shape[1] > 1
        or (points % 1).any()
        or not 0 <= points.min() <= points.max() < len(table)
    ):
        raise ValueError(
            f"the policy table has rows for the states 0 to {len(table) - 1}, but the log's "
            "observations are not those: pass a function"
        )
    return table[points[:, 0].astype(int)]
