"""What is asked of a log: an episode's total reward, or the long-run mean reward of a step."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from scipy import sparse

from kerneltd.agents.offpolicy.episodes import (
    LEAST_GROUPS,
    LoggedEpisodes,
    discounted_steps,
    share_beyond,
)
from kerneltd.core.types import Floats
from kerneltd.experience.transitions import details_of

ENDLESS = (
    "with gamma=1 and no episode that terminates, the return is an endless sum: give a horizon, "
    "such as the time limit, a gamma below 1, or per_step=True for the mean reward of a step"
)
_PILOT_HORIZON = 20  # steps, for a long-run mean. The pilot fit only shapes the features.

Solver = Callable[[sparse.sparray, Floats], Floats]


class Objective(ABC):
    """All that differs between the two questions. The fits and the checks ask it."""

    depends_on_starts: ClassVar[bool]
    """Whether the value is a mean over the logged first states."""

    def __init__(self, episodes: LoggedEpisodes, horizon: int | None) -> None:
        self.episodes, self.horizon = episodes, horizon

    @property
    @abstractmethod
    def counted_steps(self) -> float:
        """The most rewards that a value adds up."""

    @property
    @abstractmethod
    def pilot_horizon(self) -> int | None:
        """How far a rough first fit need look ahead, if there is a limit."""

    @abstractmethod
    def refusal(self) -> str | None:
        """Why this log gives the question no answer, if so."""

    @abstractmethod
    def returns(self) -> tuple[Floats, Floats]:
        """What the logging policy earned, and the share of the discount that each return lacks."""

    @abstractmethod
    def spread(self) -> float:
        """The standard deviation of an outcome."""

    @abstractmethod
    def rare_outcome_error(self) -> float:
        """How far the value would move with one more outcome, of a kind too rare to have shown."""

    @abstractmethod
    def mean_return_error(self) -> float:
        """The standard error of the logged returns' plain mean."""

    @abstractmethod
    def divergence_scale(self) -> float:
        """What a fit's standard error is held against. Zero if divergence cannot be told."""

    @abstractmethod
    def adapt_features(self, following: np.ndarray, first: np.ndarray) -> None:
        """Edit the features of successors and first states, whose last is a constant."""

    @abstractmethod
    def solve_chain(
        self, system: sparse.sparray, rewards: Floats, start: Floats, logged: Floats, solve: Solver
    ) -> tuple[Floats, Floats, float]:
        """A Markov chain's values, its visits, and the mean reward that the values leave out.

        ``system`` is I − γP, and ``start`` and ``logged`` are the distributions of the first states
        and of all logged states.
        """

    def bounds(self) -> tuple[float, float]:
        """The least and the greatest value that rewards like the logged ones allow."""
        data, gamma, steps = self.episodes.data, self.episodes.gamma, self.counted_steps
        rewards, ended = data.rewards, data.terminated

        def most(sign: int) -> float:
            last = (sign * rewards[ended]).max(initial=-np.inf)
            if ended.all():
                return float(last)
            usual = float((sign * rewards[~ended]).max())

            def going_on(count: float) -> float:
                return usual and usual * discounted_steps(count, gamma)

            if not ended.any():
                return going_on(steps)
            # A return is monotonic in the step at which the episode ends.
            ends_late = going_on(steps - 1) + gamma ** (steps - 1) * last
            return float(max(last, ends_late, going_on(steps)))

        return -most(-1), most(1)


class Total(Objective):
    """The expected discounted total from an episode's start, within the horizon if there is one."""

    depends_on_starts = True

    @property
    def counted_steps(self) -> float:
        return self.horizon or np.inf

    @property
    def pilot_horizon(self) -> int | None:
        return self.horizon

    def refusal(self) -> str | None:
        has_end = self.episodes.gamma < 1 or self.horizon or self.episodes.data.terminated.any()
        return None if has_end else ENDLESS

    def returns(self) -> tuple[Floats, Floats]:
        episodes = self.episodes
        data, gamma, lengths = episodes.data, episodes.gamma, episodes.lengths
        returns = episodes.totals(data.rewards, self.horizon)
        if (last := details_of(data).last_steps) is not None:  # of which only rewards are known
            final = last.rewards_after(len(data))[episodes.last]
            counts = np.isfinite(final) & (lengths < self.counted_steps)
            returns += np.where(counts, gamma**lengths * final, 0)
            lengths = lengths + counts
        lacking = share_beyond(lengths, gamma, self.horizon) * ~data.terminated[episodes.last]
        is_lost = episodes.is_lost[episodes.last] & (lengths <= self.counted_steps)
        return returns, np.where(is_lost, 1.0, lacking)

    def spread(self) -> float:
        """With too few returns to show it, it is the rewards' times the number of steps."""
        episodes = self.episodes
        if len(episodes) >= LEAST_GROUPS:
            return float(self.returns()[0].std())
        steps = min(self.counted_steps, episodes.lengths.max())
        return float(episodes.data.rewards.std() * discounted_steps(steps, episodes.gamma))

    def rare_outcome_error(self) -> float:
        return float(self.returns()[0].std() / len(self.episodes))

    def mean_return_error(self) -> float:
        return float(self.spread() / np.sqrt(len(self.episodes)))

    def divergence_scale(self) -> float:
        bootstraps = self.horizon != 1 and not self.episodes.data.terminated.all()
        return self.spread() if bootstraps and len(self.episodes) >= LEAST_GROUPS else 0.0

    def adapt_features(self, following: np.ndarray, first: np.ndarray) -> None:
        """Q(s, a) = r + γQ(s′, π) needs no change."""

    def solve_chain(
        self, system: sparse.sparray, rewards: Floats, start: Floats, logged: Floats, solve: Solver
    ) -> tuple[Floats, Floats, float]:
        return solve(system, rewards), solve(system.T, start), 0.0


class LongRunMean(Objective):
    """The mean reward ρ of a step in an endless run. Gamma is 1, and there is no horizon."""

    depends_on_starts = False

    @property
    def counted_steps(self) -> float:
        return 1

    @property
    def pilot_horizon(self) -> int | None:
        return _PILOT_HORIZON

    def refusal(self) -> str | None:
        count = int(self.episodes.data.terminated.sum())
        return ends_refusal(count, "of the logged episodes") if count else None

    def returns(self) -> tuple[Floats, Floats]:
        """Each group's mean reward stands in for a return."""
        groups = self.episodes.groups
        means = np.bincount(groups, self.episodes.data.rewards) / np.bincount(groups)
        return means, np.zeros(len(means))

    def spread(self) -> float:
        return float(self.episodes.data.rewards.std())

    def rare_outcome_error(self) -> float:
        return self.spread() / len(self.episodes.data)

    def mean_return_error(self) -> float:
        """A run has no independent returns to take a mean of."""
        return 0.0

    def divergence_scale(self) -> float:
        """The quartile range, as a start far from the usual states swells the spread."""
        return float(np.subtract(*np.quantile(self.episodes.data.rewards, [0.75, 0.25])))

    def adapt_features(self, following: np.ndarray, first: np.ndarray) -> None:
        """Q(s, a) + ρ = r + Q(s′, π), in which ρ is the constant's weight (Liao et al., 2021)."""
        following[:, -1], first[:, :-1] = 0, 0

    def solve_chain(
        self, system: sparse.sparray, rewards: Floats, start: Floats, logged: Floats, solve: Solver
    ) -> tuple[Floats, Floats, float]:
        """The values solve h + ρ = r + Ph with a mean of zero over the log.

        The visits are the stationary distribution.
        """
        ones, mean = map(sparse.csr_array, (np.ones((len(start), 1)), logged[None]))
        system = sparse.block_array([[system, ones], [mean, None]], format="csr")
        values = solve(system, np.r_[rewards, 0])
        visits = solve(system.T, np.r_[np.zeros(len(start)), 1])
        return values[:-1], visits[:-1], float(values[-1])


def ends_refusal(count: int, which: str) -> str:
    return (
        f"per_step is for a process that goes on, but {count:,} {which} terminated: leave it "
        "out, and give gamma=1 for an episode's total. If a log's records only stop, load it "
        "with ends='truncated'"
    )
