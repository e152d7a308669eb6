"""LSTD-Q with one feature for each state and action, where states recur: a model made of counts."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import gmres, splu

from kerneltd.agents.linear.folds import FOLDS, group_ends, split_at_episodes
from kerneltd.agents.offpolicy.doubly_robust import most_ratio
from kerneltd.agents.offpolicy.episodes import LoggedEpisodes
from kerneltd.agents.offpolicy.estimate import Estimate, Part
from kerneltd.agents.offpolicy.fit import (
    Choices,
    CrossFit,
    Fit,
    Support,
    horizon_blocks,
    own_blocks,
)
from kerneltd.agents.offpolicy.objective import Objective
from kerneltd.core.types import Floats
from kerneltd.experience.observations import distinct

# An action counts as having this many more steps, like the average one in its state. At γ = 1, a
# thinly logged action that only ever led back to its own state would otherwise never end.
_PRIORS = (1e-6, 0.3)
_FEW_STATES = 200  # for which a direct solve is always quick
_LEAK = 1e-10  # a slight discount, which keeps the equations solvable even then


class States:
    """The distinct states, numbered. ``here`` and ``there`` are those of the logged steps."""

    def __init__(self, episodes: LoggedEpisodes) -> None:
        here, there = episodes.data.points()
        unused = episodes.data.terminated | episodes.no_successor
        there[unused] = here[unused]
        self.points, found = distinct(np.r_[here, there])
        self.episodes, (self.here, self.there) = episodes, found.reshape(2, -1)

    def __len__(self) -> int:
        return len(self.points)

    def numbers(self, points: Floats) -> np.ndarray:
        """The states' numbers. A state that was never seen has the number ``len(self)``."""
        known = {row.tobytes(): number for number, row in enumerate(self.points)}
        return np.array([known.get(row.tobytes(), len(self)) for row in points + 0.0], np.intp)


class _Successors:
    """``moves`` holds each step's discounted probabilities of going on to each state.

    A step with no successor did not terminate. So it moves as the steps of its pair that went on,
    or else as those of its state, or else to the last state, which stands for all others.
    """

    def __init__(self, fit: "CountsFit", used: Floats, there: np.ndarray) -> None:
        size, steps, here = len(fit.states) + 1, np.arange(len(used)), fit.states.here
        lacking, self._pairs = fit.states.episodes.no_successor, fit.pairs
        donors = used * (fit.discounts > 0) * ~lacking
        groups = np.stack([fit.pairs, fit.probabilities.size + here])
        counts = np.bincount(groups.ravel(), np.tile(donors, 2), fit.probabilities.size + size)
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

    def imputation_errors(self, weights: Floats, onward: Floats) -> Floats:
        """By step, the error that its successor's noise causes through those that borrow it."""
        deviations = onward - (self._means @ onward)[self._pairs]
        return (weights @ self._borrows @ self._means) * deviations


class _Chain:
    """The policy's Markov chain, as a mixture of the logged steps that are ``used``.

    An action that was not logged in a state counts as the state's average step. A state with no
    steps leads to one more state, which counts as the average step of the whole log.
    """

    def __init__(self, fit: "CountsFit", prior: float, used: Floats) -> None:
        size, here, steps = len(fit.states) + 1, fit.states.here, np.arange(len(used))
        self.counts = np.bincount(fit.pairs, used, fit.probabilities.size)
        by_state = np.bincount(here, used, size)
        own = used * fit.probabilities.ravel()[fit.pairs] / (self.counts[fit.pairs] + prior)
        left = (1 - np.bincount(here, own, size)).clip(0)
        shares = own + used * (left / np.maximum(by_state, 1))[here]
        places = np.r_[here, np.full(len(used), size - 1)], np.r_[steps, steps]
        self.mix = sparse.csr_array((np.r_[shares, used / used.sum()], places), (size, len(used)))
        self.alias = np.where(by_state > 0, np.arange(size), size - 1)
        self.successors = _Successors(fit, used, self.alias[fit.states.there])
        self.moves, self.rewards = self.mix @ self.successors.moves, self.mix @ fit.rewards
        first = self.alias[here[fit.states.episodes.first]]
        self.start = np.bincount(first, minlength=size) / len(first)
        self._objective, self._logged = fit.objective, by_state / by_state.sum()

    @cached_property
    def stationary(self) -> tuple[Floats, Floats, float]:
        """The values, the discounted visits, and the mean reward that the values leave out."""
        system = sparse.eye_array(len(self.start)) - (1 - _LEAK) * self.moves
        return self._objective.solve_chain(system, self.rewards, self.start, self._logged, _solved)

    def first_values(self, values: Floats, states: np.ndarray) -> Floats:
        """A long-run mean is the same from every state."""
        if self._objective.depends_on_starts:
            return values[self.alias[states]]
        return np.full(len(states), self.stationary[2])

    def unrolled(self, horizon: int | None) -> tuple[Floats, Floats, Floats, Floats]:
        """Backward induction over the horizon, and the policy's visits going forward.

        It gives the first values, then for each stretch of time the next step's values and the
        visits, and last the visits of the final step.
        """
        if horizon is None:
            values, visits, _ = self.stationary
            return values, values[None], visits[None], 0 * self.start
        blocks = horizon_blocks(horizon)
        order, backward = np.repeat(np.arange(len(blocks)), blocks), self.moves.T
        later, visits = np.zeros((2, len(blocks), len(self.start)))
        values, present = np.zeros(len(self.start)), self.start
        for early, late in zip(order, order[::-1], strict=True):
            later[late] += values / blocks[late]
            visits[early] += (final := present)
            values, present = self.rewards + self.moves @ values, backward @ present
        return values, later, visits, final


def _solved(system: sparse.sparray, right: Floats) -> Floats:
    """GMRES is quick where steps lead anywhere. Where it is slow they lead to neighbours, and a
    factorisation then stays sparse.
    """
    if len(right) > _FEW_STATES:
        solution, failed = gmres(system, right, rtol=1e-10, restart=60, maxiter=4)
        if not failed:
            return np.asarray(solution)
    return np.asarray(splu(sparse.csc_array(system)).solve(right))


class CountsFit(Fit):
    method = "tabular LSTD-Q"

    def __init__(
        self, states: States, logged: np.ndarray, choices: Choices, objective: Objective
    ) -> None:
        data, self.states, steps = states.episodes.data, states, np.arange(len(logged))
        self.objective, self._horizon = objective, objective.horizon
        seen = np.bincount(states.here, minlength=len(states))
        pooling = sparse.csr_array(
            (1 / seen[states.here], (states.here, steps)), (len(states), len(steps))
        )
        self.probabilities = pooling @ choices.at(slice(len(steps)))
        self._draws = None if choices.draws is None else choices.draws * seen.clip(1)
        self.pairs = states.here * self.probabilities.shape[1] + logged
        self.rewards, self.discounts = data.rewards, states.episodes.gamma * ~data.terminated
        self.precisions = self._known = (~states.episodes.is_lost).astype(float)
        self._chains = [_Chain(self, prior, self._known) for prior in _PRIORS]
        self._measure()

    def values(self, points: Floats, choices: Floats) -> Floats:
        return self._values[self._chains[0].alias[self.states.numbers(points)]]

    def action_values(self, points: Floats, actions: np.ndarray) -> Floats:
        chain = self._chains[0]
        table = self._action_values(chain, chain.stationary[0], self._known)
        return table[self.states.numbers(points), actions]

    def guessed_share(self, support: Support | None) -> float:
        """The counts themselves show which actions were logged where."""
        return self.unlogged_share

    def reweighted(self, probabilities: Floats, over_lags: Callable[[Floats], Floats]) -> Estimate:
        """The doubly robust estimate, given the logging policy's probability of each logged action.

        Each step counts by the inverse of that within its pair. This differs from the fit only if
        the logging policy acted on more than the state. See `Problem.over_lags` for the second.
        """
        counts, pairs, most = (
            self._chains[0].counts.clip(1),
            self.pairs,
            most_ratio(len(self.pairs)),
        )

        def within_pairs(weights: Floats) -> Floats:
            weights = self._known * weights.clip(max=most)
            return weights / (np.bincount(pairs, weights)[pairs] / counts[pairs]).clip(1e-300)

        if np.allclose(factors := within_pairs(1 / probabilities), self._known):
            return self.estimate
        factors = within_pairs(factors * over_lags(factors))
        terms = self.occupancy_ratios * self.td_errors * (counts[pairs] > 1)
        shifts = np.bincount(pairs, factors * terms)[pairs] / counts[pairs]
        changes = self.states.episodes.by_group(factors * (terms - shifts) - terms)
        value = self.estimate.value + float(factors @ terms)
        return replace(self.estimate, value=value, influence=self.estimate.influence + changes)

    def cross_fit(self) -> CrossFit:
        episodes, here = self.states.episodes, self.states.here
        firsts, errors, onward, by_state, weighted = np.zeros((5, len(here)))
        visits = self._chains[0].unrolled(self._horizon)[2]
        ratios = visits / np.bincount(here, minlength=visits.shape[1]).clip(1)
        times = visits.sum(axis=1) / visits.sum()
        parts = split_at_episodes(group_ends(episodes.data), FOLDS)
        for part in parts:
            used = self._known.copy()
            used[part] *= used.sum() == used[part].sum()  # A fold that has every step stays in.
            chain = _Chain(self, _PRIORS[0], used)
            values, later = chain.unrolled(self._horizon)[:2]
            firsts[part] = chain.first_values(values, here[part])
            for following, ratio, time in zip(later, ratios, times, strict=True):
                going = chain.successors.moves[part] @ following
                table = self._action_values(chain, following, used)
                taken = table[:, :-1].ravel()[self.pairs[part]]
                error, own = self.rewards[part] + going - taken, ratio[here[part]]
                errors[part] += time * error
                onward[part] += time * going
                by_state[part] += own
                weighted[part] += own * error
        shares = self._chains[0].counts[self.pairs].clip(1) / np.bincount(here)[here]
        own = weighted * self._known * self.probabilities.ravel()[self.pairs] / shares
        return CrossFit(firsts[episodes.first], errors, onward, own, by_state, weighted)

    def _measure(self) -> None:
        chain, episodes, horizon = self._chains[0], self.states.episodes, self._horizon
        self._values, later, visits, final = chain.unrolled(horizon)
        influence, self.occupancy_ratios, self.td_errors = np.zeros((3, len(self.pairs)))
        self.timed_td_errors, blocks = np.zeros(len(self.pairs)), own_blocks(episodes.ages, horizon)
        for block, (following, present) in enumerate(zip(later, visits, strict=True)):
            onward, share = chain.successors.moves @ following, present @ chain.mix
            self.occupancy_ratios += share
            errors = self._residuals(self.rewards + onward)
            self.td_errors += errors * present.sum() / visits.sum()
            self.timed_td_errors += errors * (blocks == block)
            influence += share * errors + chain.successors.imputation_errors(share, onward)
        self.first_values = chain.first_values(self._values, self.states.here[episodes.first])
        value, influence = episodes.start_value(self.first_values, influence)
        others, _, other_visits, other_final = self._chains[1].unrolled(horizon)
        other = self._chains[1].first_values(others, self.states.here[episodes.first]).mean()
        # A pair that only ever looped would take all of the first chain's visits.
        self.unlogged_share = max(
            self._unseen_share(visits.sum(axis=0), final),
            self._unseen_share(other_visits.sum(axis=0), other_final),
        )
        """The share of the policy's steps that are a guess."""
        outcomes = self.rewards + chain.successors.moves @ later[0]
        unseen = self._unseen_outcome(outcomes, self.occupancy_ratios)
        biases: dict[str, float] = {
            Part.RARE: float(np.hypot(self.objective.rare_outcome_error(), unseen)),
            Part.DRAWS: self._error_of_draws(later, visits),
        }
        self.estimate = Estimate(value, influence, np.array([0, other - value]), biases)

    def _action_values(self, chain: _Chain, values: Floats, used: Floats) -> Floats:
        """A row for each state and one for any other, and likewise a column for each action."""
        count = self.probabilities.shape[1]
        outcomes = used * (self.rewards + chain.successors.moves @ values)
        sums = np.bincount(self.pairs, outcomes, len(values) * count).reshape(-1, count)
        counts = np.r_[chain.counts, np.zeros(count)].reshape(-1, count)
        average = sums.sum(axis=1) / np.maximum(counts.sum(axis=1), 1)
        average[~counts.any(axis=1)] = outcomes.sum() / used.sum()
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
        values = np.bincount(
            self.pairs, self._known * outcomes, len(chain.counts)
        ) / chain.counts.clip(1)
        values = values.reshape(self.probabilities.shape)
        mean, square = ((self.probabilities * x).sum(axis=1) for x in (values, values**2))
        return float(np.sqrt(np.sum((square - mean**2).clip(0) / self._draws)))

    def _deviations(self, outcomes: Floats) -> Floats:
        counts, sums = (
            self._chains[0].counts.clip(1),
            np.bincount(self.pairs, self._known * outcomes),
        )
        return self._known * (outcomes - sums[self.pairs] / counts[self.pairs])

    def _residuals(self, outcomes: Floats) -> Floats:
        """Each outcome less its pair's mean. A pair logged only once gets a typical residual."""
        counts = self._chains[0].counts[self.pairs]
        noise = self._deviations(outcomes) * np.sqrt(counts / np.maximum(counts - 1, 1))
        typical = noise[counts > 1].std() if (counts > 1).any() else outcomes.std()
        signs = np.random.default_rng(0).choice([-1, 1], len(noise))
        return np.where(counts > 1, noise, typical * signs * self._known)

    def _unseen_outcome(self, outcomes: Floats, weights: Floats) -> float:
        """Pairs whose steps all came out alike show no noise, though the next one may differ.

        It may do so by as much as any step in the log differs from its pair's mean.
        """
        counts, gaps = np.bincount(self.pairs, self._known), np.abs(self._deviations(outcomes))
        alike = np.bincount(self.pairs, gaps) <= 1e-9 * np.abs(outcomes).max() * counts
        shares = alike * np.bincount(self.pairs, weights) / (counts + 1)
        return float(np.linalg.norm(shares) * gaps.max())

    def _unseen_share(self, visits: Floats, final: Floats) -> float:
        """The share of the policy's steps whose state and action were never logged.

        Gaps that the logging policy would also meet are not counted, since the average step is the
        right stand-in there. Their share is that of the pairs logged once (Good and Turing). This
        allowance shrinks to zero as the two policies differ.

        A pair that was logged only with no successor is known just for the ``final`` visits.
        """
        counts, here = self._chains[0].counts.reshape(self.probabilities.shape), self.states.here
        unseen = np.r_[1 - (self.probabilities * (counts > 0)).sum(axis=1), 1]
        singletons = (counts.ravel()[self.pairs] == 1) & (counts.sum(axis=1)[here] > 1)
        steps, policy = np.bincount(here, None, len(visits)), self.probabilities
        similarity = policy.ravel()[self.pairs].sum() / np.square(policy[here]).sum().clip(1e-9)
        allowance = np.bincount(here, singletons, len(visits)) / steps.clip(1)
        allowance *= np.clip(2 * similarity - 1, 0, 1)
        whole = np.bincount(self.pairs, ~self.states.episodes.no_successor, counts.size)
        is_dead_end = (counts > 0) & (whole.reshape(counts.shape) == 0)
        dead_ends = np.r_[(policy * is_dead_end).sum(axis=1), 0]
        share = (visits @ (unseen - allowance) + (visits - final) @ dead_ends) / visits.sum()
        return float(np.clip(share, 0, 1))
