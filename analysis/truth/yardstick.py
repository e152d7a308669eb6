"""What an estimate is measured against: the best truth there is, or else held-out returns."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeAlias

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from kerneltd.agents.contract import checked_values
from kerneltd.analysis.truth.bellman import ProjectedBellmanError
from kerneltd.analysis.truth.exact import PolicyTable
from kerneltd.analysis.truth.held_out import HeldOut, held_out
from kerneltd.analysis.truth.known import Distribution, UnusableTruth, known_truth
from kerneltd.analysis.truth.rollouts import MonteCarloValues, horizon, roll_out
from kerneltd.core.arguments import as_column, as_count
from kerneltd.core.generators import generators_of, restoring_states
from kerneltd.core.printing import labelled
from kerneltd.core.seeds import Purpose, derive_seed
from kerneltd.core.types import Floats
from kerneltd.envs.finite import state_indices
from kerneltd.experience.inspection.adjustments import unrecorded
from kerneltd.experience.streams import Stream
from kerneltd.experience.transitions import Transitions

TRUE_ERROR, HELD_OUT_ERROR = "error/l2_squared", "held_out/return_mse"
_COVERAGE_STEPS = 256
_NEVER = 1e-14  # a share of the time that is only the rounding of a solve
_MIN_EPISODES = 5  # An endless episode counts once for each effective horizon.

SOURCES = {
    "given": "the values that were given",
    "true_value": "the env's true values",
    "exact_values": "exact values from the env's table",
    "monte_carlo": "Monte Carlo rollouts",
    "held_out_returns": "held-out returns",
}

SourceName: TypeAlias = Literal[
    "given", "true_value", "exact_values", "monte_carlo", "held_out_returns"
]
Predict: TypeAlias = Callable[[np.ndarray], ArrayLike]


@dataclass(frozen=True)
class Yardstick:
    """What a run's error is measured against: target values at weighted states.

    It is `Result.yardstick`. Pass it as ``truth`` to measure another run against the same targets.

    Attributes:
        source: where the targets come from: "given" by you, the env's "true_value", "exact_values"
            from its table, "monte_carlo" rollouts, or "held_out_returns" if no truth is known.
        observations: the n states at which the error is measured.
        weights: the share of time that the policy spends in each. They sum to one.
        targets: the true value of each state, or its held-out return.
        noise: for Monte Carlo targets, what their sampling noise adds to the squared error.
        note: what to know when reading the error, such as why the env's own values were not used.
    """

    source: SourceName
    observations: np.ndarray
    weights: Floats
    targets: Floats
    noise: float | None = None
    _held_out: HeldOut | None = None
    note: str | None = None
    _table: PolicyTable | None = None
    _bellman: ProjectedBellmanError | None = None

    def __repr__(self) -> str:
        lines = {"targets": SOURCES[self.source], "states": f"{len(self.targets):,}"}
        return labelled(
            lines | {"mean": self.weights @ self.targets, "noise": self.noise, "note": self.note}
        )

    @property
    def is_truth(self) -> bool:
        """Whether the targets are true values, and not single returns."""
        return self._held_out is None

    @property
    def tag(self) -> str:
        """The name under which the error is logged."""
        return TRUE_ERROR if self.is_truth else HELD_OUT_ERROR

    @property
    def constant_error(self) -> float:
        """The `error` of the best estimate that gives every state the same value."""
        slope = 1 - (0 * self.weights if self._held_out is None else self._held_out.leftover)
        constant = (self.weights * slope) @ self.targets / (self.weights @ slope**2 or 1.0)
        error = float(self.weights @ (slope * constant - self.targets) ** 2)
        return error if error > (1e-12 * constant) ** 2 else 0.0

    def predictions(self, predict: Predict) -> Floats:
        """Evaluate a value function at the yardstick's states.

        Args:
            predict: a function from n observations to their n values, such as ``agent.predict``.

        Returns:
            An array shaped like ``targets``.

        Raises:
            ValueError: if ``predict`` does not give one number for each observation.
        """
        return _call(predict, self.observations)

    def completed_targets(self, predict: Predict) -> Floats:
        """Give the targets, with each held-out return that was cut short completed.

        Args:
            predict: the value function that completes them, such as ``agent.predict``.

        Returns:
            An array shaped like ``targets``.

        Raises:
            ValueError: if ``predict`` does not give one number for each observation.
        """
        if (sample := self._held_out) is None:
            return self.targets
        return self.targets + sample.leftover * _call(predict, sample.finals)[sample.final]

    def error(self, predict: Predict) -> float:
        """Measure a value function against the targets.

        Args:
            predict: a function from n observations to their n values, such as ``agent.predict``.

        Returns:
            The weighted mean squared error. A held-out return that was cut short is completed by
            ``predict`` itself.

        Raises:
            ValueError: if ``predict`` does not give one number for each observation.
        """
        return measurement(self, predict).error


class Measurement(NamedTuple):
    """A value function's values at a yardstick's states, their targets, and its error."""

    values: Floats
    targets: Floats
    error: float


def measurement(yardstick: Yardstick, predict: Predict) -> Measurement:
    with np.errstate(over="ignore", invalid="ignore"):
        values, targets = yardstick.predictions(predict), yardstick.completed_targets(predict)
        return Measurement(
            values, targets, float((yardstick.weights * (values - targets) ** 2).sum())
        )


Truth: TypeAlias = Predict | ArrayLike | Mapping[Any, float] | MonteCarloValues | Yardstick
"""True values: a function of n observations, a table by state, or what an earlier call gave."""


def _call(predict: Predict, observations: np.ndarray) -> Floats:
    return checked_values(predict(observations.copy()), len(observations))


def find_yardstick(
    stream: Stream,
    gamma: float,
    truth: Any,
    rollouts: int,
    size: int | None,
    doubt: str | None = None,
) -> Yardstick | None:
    """Use the first available of ``truth``, ``true_value``, a ``P`` table, rollouts or returns.

    ``size`` is the number of steps to hold out, if any are needed. ``doubt`` is a reason, already
    known, not to use the env's own true values.
    """
    rollouts = as_count("rollouts", rollouts, 0)
    if size is not None:
        size = as_count("held_out", size, high=10**7)
        if stream.observation_space is None:
            raise ValueError("a log holds out the rows after its steps: leave held_out out")
    if isinstance(truth, Yardstick):
        return replace(truth, _table=None)
    if isinstance(truth, MonteCarloValues):
        return _from_rollouts(truth)
    target = stream.ratios and stream.ratios.target
    given = None if truth is None else _as_function(truth, stream.observation_space)
    if stream.observation_space is not None and doubt is None:
        try:
            if (known := known_truth(stream.source, stream.policy, gamma, target)) is not None:
                function = given or known.values
                found = _from_function(stream, gamma, function, known.distribution, size)
                return found if given else replace(found, source=known.source, _table=known.table)
        except UnusableTruth as error:
            doubt = str(error)
    if given is not None:
        return _from_function(stream, gamma, given, None, size)
    note = doubt and f"the env's own true values are not used, because {doubt}"
    if rollouts:
        rollouts = as_count("rollouts", rollouts, 2, 10**5)
        values = roll_out(stream, gamma, 100, rollouts, stream.seed)
        return replace(_from_rollouts(values), note=note)
    # The behavior policy's returns say nothing of a target policy's values.
    if target is not None or (sample := held_out(stream, gamma, True, size)) is None:
        return None
    note = "; ".join(filter(None, [note, *_caveats(sample, gamma)])) or None
    distribution = _equally_weighted(sample.observations)
    return Yardstick("held_out_returns", *distribution, sample.returns, None, sample, note)


def _caveats(sample: HeldOut, gamma: float) -> Iterator[str]:
    if (share := sample.leftover.mean()) > 0.05:
        yield f"the returns are cut short, and the estimate supplies {share:.0%} of their weight"
    if (count := max(len(sample.finals), len(sample.returns) // horizon(gamma))) < _MIN_EPISODES:
        yield (
            f"the returns come from only {count} {'episode' if count == 1 else 'episodes'}, which "
            "makes the error rough and flatters a constant: hold out more steps"
        )


def contradiction(yardstick: Yardstick | None, data: Transitions) -> str | None:
    """Describe a transition that contradicts the table behind a yardstick, if there is one."""
    return yardstick._table.contradiction(data) if yardstick and yardstick._table else None


def check_coverage(stream: Stream) -> None:
    """Refuse a target policy that the behavior cannot speak for, at the states that it visits.

    Those are known from the env's table, or else sampled. The run checks any others as it goes.
    """
    if stream.ratios is None:
        return
    visited = None
    with contextlib.suppress(UnusableTruth):
        known = known_truth(stream.source, stream.policy, 0.0)
        if known is not None and known.distribution is not None:
            visited = known.distribution[0][known.distribution[1] > _NEVER]
    if visited is None:
        with (
            restoring_states(generators_of(stream.source, stream.policy)),
            unrecorded(stream.source),
        ):
            seed = derive_seed(stream.seed, Purpose.PILOT)
            visited = (
                Stream(stream.source, _COVERAGE_STEPS, stream.policy, seed).take_all().observations
            )
    stream.ratios.check(visited)


def checked_yardstick(
    first: Stream,
    seeds: Iterable[int],
    gamma: float,
    truth: Any,
    rollouts: int,
    size: int | None = None,
) -> Yardstick:
    """One yardstick for the runs of these seeds. A ``P`` table is used only if none denies it."""
    check_coverage(first)
    find = functools.partial(find_yardstick, first, gamma, truth, rollouts, size)
    yardstick = find()
    for seed in seeds if yardstick and yardstick._table else ():
        with unrecorded(first.source), Stream(first.source, first.steps, first.policy, seed) as run:
            doubt = contradiction(yardstick, run.take_all())
        if doubt:
            yardstick = find(doubt)
            break
    if yardstick is None and first.ratios is not None:
        raise ValueError(
            "the target policy's true values are not known: pass rollouts=16, or truth"
        )
    if yardstick is None:
        raise ValueError(
            "no true values are known and no data is left to hold out: pass truth=..., or ask "
            "for fewer steps than the log has"
        )
    return yardstick


def _from_function(
    stream: Stream,
    gamma: float,
    function: Predict,
    distribution: Distribution | None,
    size: int | None,
) -> Yardstick:
    if distribution is None:
        sample = held_out(stream, gamma, False, size)
        assert sample is not None
        distribution = _equally_weighted(sample.observations)
    states, weights = distribution
    targets = as_column("the true values", function(states.copy()), len(states))
    return Yardstick("given", states, weights, targets)


def _as_function(truth: Any, space: gym.Space[Any] | None) -> Predict:
    if callable(truth):
        return truth
    if isinstance(truth, Mapping):
        return lambda observations: [_look_up(truth, x) for x in observations.tolist()]
    if space is not None and not isinstance(space, gym.spaces.Discrete):
        raise ValueError(
            f"a table of true values needs Discrete states, not {space}: pass a function"
        )
    size, first = (None, 0) if space is None else (int(space.n), int(space.start))
    table = as_column("the table of true values", truth, size)
    return lambda observations: table[state_indices("states", observations - first, len(table))]


def _look_up(table: Mapping[Any, float], observation: Any) -> float:
    key = tuple(observation) if isinstance(observation, list) else observation
    if key not in table:
        raise ValueError(f"the table of true values lacks {key!r}: give every state a value")
    return table[key]


def _equally_weighted(observations: np.ndarray) -> Distribution:
    return observations, np.full(len(observations), 1 / len(observations))


def _from_rollouts(truth: MonteCarloValues) -> Yardstick:
    return Yardstick(
        "monte_carlo", *_equally_weighted(truth.observations), truth.values, truth.noise
    )
