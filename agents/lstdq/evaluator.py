"""`KernelLSTDQ`: the values of one policy, from the transitions of another."""

from __future__ import annotations

import json
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np

from kerneltd.agents.base import Agent
from kerneltd.agents.interval import Interval
from kerneltd.agents.offpolicy.arrangement import arranged
from kerneltd.agents.offpolicy.estimators import Case
from kerneltd.agents.offpolicy.problem import NO_ACTIONS, RANK, Problem
from kerneltd.agents.recipe import Recipe
from kerneltd.agents.saving.state import Reader, State, require
from kerneltd.agents.verdict.assessment import Assessor
from kerneltd.core.arguments import as_count, as_discount, as_number
from kerneltd.core.limits import MAX_RANK
from kerneltd.core.types import Floats
from kerneltd.core.warning import warn
from kerneltd.experience import archive
from kerneltd.experience.logs.saved import unpacked
from kerneltd.experience.observations import (
    Observation,
    Observations,
    as_points,
    layout_of,
    stack,
    unflatten,
)
from kerneltd.experience.policies.adapters import PolicyLike
from kerneltd.experience.starts import require_starts
from kerneltd.experience.steps import Steps
from kerneltd.experience.transitions import (
    Transitions,
    changed,
    converted,
    details_of,
    upgraded,
)

_FLATTENED: dict[str, Callable[[np.ndarray], Any]] = {
    "observations": partial(as_points, "observations"),
    "next_observations": partial(as_points, "next_observations"),
    "actions": partial(as_points, "actions"),
    "action_probabilities": lambda _: None,
    **dict.fromkeys(("rewards", "terminated", "truncated"), np.copy),
}


class KernelLSTDQ(Agent):
    """Kernel LSTD-Q: a policy's action values from a log of another policy, with no tuning.

    It needs the logged actions, discrete or continuous, but not their probabilities. Updates only
    store transitions, and the fit happens at the next question. For the policy's value with a
    verdict on it, `policy_value` is more direct.

    Args:
        gamma: the discount factor γ, in [0, 1].
        policy: the policy to evaluate, of any kind that `policy_value` takes. A saved file does not
            hold it, so give it again, as in ``load(path, policy=policy)``.
        rank: the maximum number of kernel centres. More is slower and usually more accurate.
        seed: the seed of the actions that are drawn from the policy.

    Attributes:
        steps: the number of transitions seen so far.

    Raises:
        ValueError: if an argument is out of its range, or there is no policy.

    Example:
        >>> import kerneltd as ktd
        >>> log = ktd.Transitions([0] * 4, [1.0, 3.0] * 2, [0] * 4, [True] * 4, actions=[0, 1] * 2)
        >>> agent = ktd.KernelLSTDQ(gamma=0.9, policy=[[0.25, 0.75]])
        >>> agent.update_batch(log)
        >>> agent.action_values([0, 0], [0, 1]), agent.predict([0]).round(3)
        (array([1., 3.]), array([2.5]))
    """

    _learned = "_batches", "_fit", "_layout"
    _fit: Case | None = None
    _layout: object = None
    _mends = _refits = True

    def __init__(
        self, gamma: float, policy: PolicyLike, *, rank: int = RANK, seed: int = 0
    ) -> None:
        if policy is None:
            raise ValueError(
                "KernelLSTDQ needs the policy to evaluate: for the one that wrote the log, use "
                "KernelLSTD"
            )
        self.gamma, self.policy = as_discount(gamma), policy
        self.rank, self.seed = as_count("rank", rank, high=MAX_RANK), as_count("seed", seed, 0)
        self._batches: list[Transitions] = []

    def update(
        self,
        observation: Observation,
        reward: float,
        next_observation: Observation,
        terminated: bool = False,
        truncated: bool = False,
        ratio: float = 1.0,
        *,
        action: Observation | None = None,
    ) -> None:
        """Store one transition, for the next fit.

        Args:
            observation: the state in which the step began, as the env emitted it.
            reward: the reward of the step.
            next_observation: the state in which it ended.
            terminated: whether the episode ended there, so that ``next_observation`` is worth zero.
            truncated: whether the episode was cut there, as by a time limit.
            ratio: only 1, since it learns from the action itself.
            action: the action that was taken. It is required.

        Raises:
            ValueError: if there is no action, a number is not finite, or a shape differs from
                earlier ones. The evaluator is then left as it was.
        """
        if action is None:
            raise ValueError("KernelLSTDQ learns from actions: pass action=, or use update_batch")
        there = observation if next_observation is None and terminated else next_observation
        outcome = [reward], stack([there]), [terminated], [truncated]
        batch = Transitions(stack([observation]), *outcome, actions=stack([action]))
        self.update_batch(batch, None if ratio == 1 else ratio)

    def action_values(self, observations: Observations, actions: Observations) -> Floats:
        """Estimate Q: the value of taking an action, and following the policy from then on.

        Args:
            observations: n observations.
            actions: an action for each, in the form of the logged ones.

        Returns:
            An array of shape (n,). With no data it is all zeros.

        Raises:
            ValueError: if the observations, the actions or the policy do not fit the data.
        """
        points = self._read_points(observations)
        if not self.steps or not len(points):
            return np.zeros(len(points))
        target, fit = self._fitted().target, self._fitted().fit
        encoded = target.actions.numbered(rows := target.actions.as_rows(actions, "actions"))
        if target.actions.known is not None and (odd := target.actions.are_foreign(rows)).any():
            raise target.actions.foreign(rows[odd.argmax()], "actions")
        if len(encoded) != len(points):
            raise ValueError(
                f"there are {len(encoded)} actions for {len(points)} observations: give one each"
            )
        return fit.action_values(points, encoded)

    def start_value(self, confidence: float = 0.9) -> Interval[float]:
        """Estimate the policy's value from the log's first states, and warn if it is unreliable.

        Args:
            confidence: the chance that the interval holds the true value, in (0, 1).

        Returns:
            An `Interval` of three floats.

        Raises:
            ValueError: if there is no data, or it does not show where episodes start.
        """
        confidence = as_number("confidence", confidence, 0, 1, "()")
        if not self.steps:
            raise ValueError("a value needs transitions: update first")
        case = self._fitted()
        require_starts(case.problem.data)
        found = Assessor(case.problem)(case.target)
        for doubt in found.verdict.doubts:
            warn(f"this value is unreliable ({doubt})")
        return found.interval(confidence)

    @classmethod
    def _from_recipe(cls, recipe: Recipe) -> Self:
        raise ValueError("lstdq values another policy than the data's: use kerneltd value")

    def _update_many(self, transitions: Transitions, points: Floats) -> None:
        self._batches.append(converted(transitions, _FLATTENED, schema=None))
        self._layout = self._layout or layout_of(transitions.observations[0])
        self.steps, self._width, self._fit = self.steps + len(transitions), points.shape[1], None

    def _predict(self, points: Floats) -> Floats:
        case = self._fitted()
        assert case.target.policy is not None
        return case.fit.values(points, case.target.policy(points))

    def _check_batch(self, batch: Transitions) -> None:
        super()._check_batch(batch)
        if batch.actions is None:
            raise ValueError(NO_ACTIONS)
        earlier = self._batches[0].actions if self._batches else None
        if earlier is not None and len(batch):
            width = as_points("actions", batch.actions).shape[1]
            if width != earlier.shape[1]:
                raise ValueError(
                    f"actions have {width} dimensions, but earlier ones had {earlier.shape[1]}: "
                    "give all the same shape"
                )

    def _stored(self) -> Transitions:
        if len(self._batches) > 1:
            self._batches = [Transitions.concatenate(self._batches)]
        return self._batches[0]

    def _fitted(self) -> Case:
        if self._fit is None:
            data = changed(self._mended(self._stored()), schema=self._schema)
            problem = Problem(arranged(Steps.of(data)), self.gamma, None, self.rank)
            problem.require_an_answer()
            self._fit = Case(problem, problem.target(self.policy, self._layout, self.seed))
        return self._fit

    def _is_off_policy(self, behavior_policy: object) -> bool:
        return self.policy is not behavior_policy

    def _state(self) -> State:
        if not self.steps:
            return {}
        data = self._stored()
        layout = np.array(json.dumps(self._layout))
        return archive.packed(vars(data), details_of(data)) | {"layout": layout}

    def _restore(self, saved: Reader) -> None:
        self._batches = []
        if not self.steps:
            return
        count = self.steps
        here, there = (
            saved.array(x, count, self._width) for x in ("observations", "next_observations")
        )
        ended, cut = (saved.array(x, count, dtype=bool) for x in ("terminated", "truncated"))
        rewards, actions = saved.array("rewards", count), saved.array("actions", count, None)
        data = Transitions(here, rewards, there, ended, cut, actions=actions)
        if archive.HEADER in saved:
            self._batches = [unpacked(saved.arrays)]
        else:  # the second release's
            mid = saved.array("mid_episode", count, dtype=bool) if "mid_episode" in saved else None
            self._batches = [
                upgraded(data, mid_episode=mid, vouched=bool(saved.array("vouched", dtype=bool)))
            ]
        self._layout = json.loads(saved.arrays["layout"].item())
        require(
            as_points("observations", stack(unflatten(here[:1], self._layout))).size == self._width,
            "layout",
        )
