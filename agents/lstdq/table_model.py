"""LSTD-Q with one feature for each state and action, where states recur: a model made of counts."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from kerneltd.agents.linear.folds import split_at_episodes
from kerneltd.agents.lstdq.episodes import LoggedEpisodes
from kerneltd.agents.lstdq.fits import Appraisal, Finding, Fit, are_possible, horizon_blocks
from kerneltd.core.types import Floats

# An action counts as having this many more steps, like the average one in its state. At γ = 1, a
# thinly logged action that only ever led back to its own state would otherwise never end.
_PRIORS = (1e-6, 0.3)
_LEAK = 1e-10  # keeps the equations solvable where even that leaves no way out


class States:
    """The distinct states, numbered. ``here`` and ``there`` are those of the logged steps."""

    def __init__(self, episodes: LoggedEpisodes) -> None:
        here, there = episodes.data.points()
        unused = episodes.data.terminated | episodes.no_successor
        there[unused] = here[unused]
        self.points, found = np.unique(np.r_[here, there] + 0.0, axis=0, return_inverse=True)
        self.episodes, (self.here, self.there) = episodes, found.reshape(2, -1)

    def __len__(self) -> int:
        return len(self.points)

    def numbers(self, points: Floats) -> np.ndarray:
        """Those of other points. A state that was never seen has the number ``len(self)``."""
        known = {row.tobytes(): number for number, row in enumerate(self.points)}
        return np.array([known.get(row.tobytes(), len(self)) for row in points + 0.0], np.intp)


class _Successors:
    """``moves`` holds each step's discounted chances of going on to each state.

    A step with no successor did not terminate. So it moves as the steps of its pair that went on,
    or else as those of its state, or else to the last state, which stands for all others.
    """

    def __init__(self, fit: "TableFit", used: Floats, there: np.ndarray) -> None:
        size, steps, here = len(fit.states) + 1, np.arange(len(used)), fit.states.here
        lacking, self._pairs = fit.states.episodes.no_successor, fit.pairs
        donors = used * (fit.discounts > 0) * ~lacking
        groups = np.stack([fit.pairs, fit.chances.size + here])
        counts = np.bincount(groups.ravel(), np.tile(donors, 2), fit.chances.size + size)
        shares = (donors / np.maximum(counts[groups], 1)).ravel()
        self._means = sparse.csr_array(
            (shares, (groups.ravel(), np.tile(steps, 2))), (len(counts), len(used))
        )
        group = np.where(counts[groups[0]] > 0, groups[0], groups[1])
        borrows = lacking & (counts[group] > 0)
        self._borrows = sparse.csr_array(
            (np.ones(borrows.sum()), (steps[borrows], group[borrows])), self._means.shape[::-1]
        )
        places = steps, np.where(lacking, size - 1, there)
        own = sparse.csr_array((fit.discounts * ~borrows, places), (len(used), size))
        self.moves = own + self._borrows @ (self._means @ own)

    def effects(self, weights: Floats, onward: Floats) -> Floats:
        """By step, the error that its successor's noise causes through those that borrow it."""
        return (weights @ self._borrows @ self._means) * (
            onward - (self._means @ onward)[self._pairs]
        )


class _Chain:
    """The policy's Markov chain, as a mixture of the logged steps that are ``used``.

    An action that was not logged in a state counts as the state's average step. A state with no
    steps leads to one more state, which counts as the average step of the whole log.
    """

    def __init__(self, fit: "TableFit", prior: float, used: Floats) -> None:
        size, here, steps = len(fit.states) + 1, fit.states.here, np.arange(len(used))
        self.counts = np.bincount(fit.pairs, used, fit.chances.size)
        by_state = np.bincount(here, used, size)
        own = used * fit.chances.ravel()[fit.pairs] / (self.counts[fit.pairs] + prior)
        left = (1 - np.bincount(here, own, size)).clip(0)
        shares = own + used * (left / np.maximum(by_state, 1))[here]
        places = np.r_[here, np.full(len(used), size - 1)], np.r_[steps, steps]
        self.mix = sparse.csr_array((np.r_[shares, used / used.sum()], places), (size, len(used)))
        self.alias = np.where(by_state > 0, np.arange(size), size - 1)
        self.successors = _Successors(fit, used, self.alias[fit.states.there])
        self.moves, self.rewards = self.mix @ self.successors.moves, self.mix @ fit.rewards
        first = self.alias[here[fit.states.episodes.first]]
        self.start = np.bincount(first, minlength=size) / len(first)

    @cached_property
    def stationary(self) -> tuple[Floats, Floats]:
        """The values, and the discounted visits to each state."""
        identity = sparse.eye_array(len(self.start))
        factors = splu(sparse.csc_array(identity - (1 - _LEAK) * self.moves))
        return factors.solve(self.rewards), factors.solve(self.start, "T")

    def unrolled(self, horizon: int | None) -> tuple[Floats, Floats, Floats, Floats]:
        """The first values; for each stretch of time, the next step's values and the visits; and
        the visits of the horizon's last step.
        """
        if horizon is None:
            return (
                self.stationary[0],
                self.stationary[0][None],
                self.stationary[1][None],
                0 * self.start,
            )
        blocks = horizon_blocks(horizon)
        order, backward = np.repeat(np.arange(len(blocks)), blocks), self.moves.T
        later, visits = np.zeros((2, len(blocks), len(self.start)))
        values, present = np.zeros(len(self.start)), self.start
        for early, late in zip(order, order[::-1], strict=True):
            later[late] += values / blocks[late]
            visits[early] += (final := present)
            values, present = self.rewards + self.moves @ values, backward @ present
        return values, later, visits, final


class TableFit(Fit):
    method = "tabular LSTD-Q"

    def __init__(
        self, states: States, logged: np.ndarray, choices: Floats, draws: int | None
    ) -> None:
        """``choices`` are the policy's at the logged steps, from so many ``draws`` at each."""
        data, self.states, steps = states.episodes.data, states, np.arange(len(logged))
        seen = np.bincount(states.here, minlength=len(states))
        pooling = sparse.csr_array(
            (1 / seen[states.here], (states.here, steps)), (len(states), len(steps))
        )
        self.chances, self._draws = (
            pooling @ choices,
            None if draws is None else draws * seen.clip(1),
        )
        self.pairs = states.here * self.chances.shape[1] + logged
        self.rewards, self.discounts = data.rewards, states.episodes.gamma * ~data.terminated
        self._chains = [_Chain(self, prior, np.ones(len(data))) for prior in _PRIORS]

    def values(self, points: Floats) -> Floats:
        chain = self._chains[0]
        return chain.stationary[0][chain.alias[self.states.numbers(points)]]

    def action_values(self, points: Floats, actions: np.ndarray) -> Floats:
        table = self._action_values(self._chains[0], np.ones(len(self.pairs)))
        return table[self.states.numbers(points), actions]

    def finding(self, horizon: int | None = None) -> Finding:
        chain, episodes = self._chains[0], self.states.episodes
        values, later, visits, final = chain.unrolled(horizon)
        effects, weights = np.zeros((2, len(self.pairs)))
        for following, present in zip(later, visits, strict=True):
            onward = chain.successors.moves @ following
            weights += (share := present @ chain.mix)
            effects += share * self._noise(self.rewards + onward) + chain.successors.effects(
                share, onward
            )
        estimates = np.array([x.start @ x.unrolled(horizon)[0] for x in self._chains])
        sane = are_possible(estimates, self.rewards, episodes.gamma, horizon)
        unseen = self._unseen_share(visits.sum(axis=0), final)
        spread = episodes.returns(horizon)[0].std() or abs(estimates[0]) or 1.0
        outcomes = self.rewards + chain.successors.moves @ later[0]
        # One more episode might be of a kind too rare to show, and so might one more step.
        bias = np.hypot(spread * (unseen + 1 / len(episodes)), self._surprise(outcomes, weights))
        bias = np.hypot(bias, self._error_of_draws(later, visits))
        appraisal = Appraisal(
            float(estimates[0]),
            episodes.grouped(effects, values[self.states.here[episodes.first]]),
            np.where(sane, estimates - estimates[0], np.nan),
            float(bias),
        )
        return Finding(appraisal, weights, 1 - unseen)

    def cross_fitted(self) -> tuple[Floats, Floats, Floats]:
        taken, here, there = np.zeros((3, len(self.pairs)))
        for part in split_at_episodes(self.states.episodes.data.ends(), 6):
            used = np.ones(len(self.pairs))
            used[part] = 0
            chain = _Chain(self, _PRIORS[0], used)
            taken[part] = self._action_values(chain, used)[:, :-1].ravel()[self.pairs[part]]
            here[part] = chain.stationary[0][chain.alias[self.states.here[part]]]
            there[part] = (
                chain.successors.moves[part]
                @ chain.stationary[0]
                / (self.states.episodes.gamma or 1)
            )
        return taken, here, there

    def _action_values(self, chain: _Chain, used: Floats) -> Floats:
        """A row for each state and one for any other, and likewise a column for each action."""
        values, count = chain.stationary[0], self.chances.shape[1]
        outcomes = used * (self.rewards + chain.successors.moves @ values)
        sums = np.bincount(self.pairs, outcomes, len(values) * count).reshape(-1, count)
        counts = np.r_[chain.counts, np.zeros(count)].reshape(-1, count)
        average = sums.sum(axis=1) / np.maximum(counts.sum(axis=1), 1)
        average[~counts.any(axis=1)] = values[-1]
        return np.c_[np.where(counts > 0, sums / np.maximum(counts, 1), average[:, None]), average]

    def _error_of_draws(self, later: Floats, visits: Floats) -> float:
        """The standard error that comes of knowing the policy only from draws."""
        if self._draws is None:
            return 0.0
        chain, here = self._chains[0], self.states.here
        outcomes = sum(
            present[here] * (self.rewards + chain.successors.moves @ following)
            for following, present in zip(later, visits, strict=True)
        )
        values = np.bincount(self.pairs, outcomes, self.chances.size) / chain.counts.clip(1)
        values = values.reshape(self.chances.shape)
        spread = (self.chances * values**2).sum(axis=1) - (self.chances * values).sum(axis=1) ** 2
        return float(np.sqrt(np.sum(spread.clip(0) / self._draws)))

    def _noise(self, outcomes: Floats) -> Floats:
        """Their deviations from their pair's mean. A pair logged only once gets a typical one."""
        counts = self._chains[0].counts[self.pairs]
        noise = outcomes - np.bincount(self.pairs, outcomes)[self.pairs] / counts
        noise *= np.sqrt(counts / np.maximum(counts - 1, 1))
        typical = noise[counts > 1].std() if (counts > 1).any() else outcomes.std()
        signs = np.random.default_rng(0).choice([-1, 1], len(noise))
        return np.where(counts > 1, noise, typical * signs)

    def _surprise(self, outcomes: Floats, weights: Floats) -> float:
        """Pairs whose steps all came out alike show no noise, though the next one may differ.

        It may do so by as much as any step in the log differs from its pair's mean.
        """
        counts, sums = np.bincount(self.pairs), np.bincount(self.pairs, outcomes)
        gaps = np.abs(outcomes - sums[self.pairs] / counts[self.pairs])
        alike = np.bincount(self.pairs, gaps) <= 1e-9 * np.abs(outcomes).max() * counts
        shares = alike * np.bincount(self.pairs, weights) / (counts + 1)
        return float(np.linalg.norm(shares) * gaps.max())

    def _unseen_share(self, visits: Floats, final: Floats) -> float:
        """The share of the policy's steps that were never logged, beyond the logger's own.

        A new step of the logger itself is unlogged about as often as a logged step is the only one
        of its kind (Good and Turing), and for those the average step is the right stand-in. It is
        not for a policy that prefers other actions, so the excuse fades as the two differ.

        A pair that was logged only with no successor is known just for the ``final`` visits.
        """
        counts, here = self._chains[0].counts.reshape(self.chances.shape), self.states.here
        unseen = np.r_[1 - (self.chances * (counts > 0)).sum(axis=1), 1]
        lone = (counts.ravel()[self.pairs] == 1) & (counts.sum(axis=1)[here] > 1)
        excused = np.bincount(here, lone, len(visits)) / np.bincount(here, None, len(visits)).clip(
            1
        )
        likeness = self.chances.ravel()[self.pairs].sum() / np.square(
            self.chances[here]
        ).sum().clip(1e-9)
        excused = excused * np.clip(2 * likeness - 1, 0, 1)
        whole = np.bincount(self.pairs, ~self.states.episodes.no_successor, counts.size)
        stranded = np.r_[
            (self.chances * ((counts > 0) & (whole.reshape(counts.shape) == 0))).sum(axis=1), 0
        ]
        share = (visits @ (unseen - excused) + (visits - final) @ stranded) / visits.sum()
        return float(np.clip(share, 0, 1))
