"""Kernel LSTD-Q, fitted in several ways.

No single choice of scaling, trace and regularisation is safe, and a held-out TD error cannot tell
them apart. So the estimate is the median of the fits, and their spread is part of its error.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kerneltd.agents.linear.columns import Columns
from kerneltd.agents.linear.equations import Equations
from kerneltd.agents.linear.folds import Fold, make_folds
from kerneltd.agents.linear.metric import Scaling
from kerneltd.agents.linear.search import telling_scaling
from kerneltd.agents.lstdq import solvers
from kerneltd.agents.lstdq.action_features import ActionFeatures
from kerneltd.agents.lstdq.design import Design, StateFeatures
from kerneltd.agents.lstdq.episodes import LoggedEpisodes
from kerneltd.agents.lstdq.fits import Appraisal, Finding, Fit, are_possible
from kerneltd.agents.lstdq.imputation import Imputation
from kerneltd.core.progress import phase
from kerneltd.core.threads import parallel_map, threaded
from kerneltd.core.types import Floats

_LONG_TRACE = 0.8  # with continuous actions, which have no probability for a trace to carry
_COARSE = 0.007  # the share of the kernel's variance whose loss makes the centres wholly suspect
_STEPS_A_CENTRE, _CHUNK = 25, 8192


class KernelStates:
    """The work on a log that depends neither on the policy nor on the actions."""

    def __init__(self, episodes: LoggedEpisodes, rank: int) -> None:
        data, gamma = episodes.data, episodes.gamma
        self.episodes, self.unit = episodes, float(np.abs(data.rewards).max()) or 1.0
        self.folds = self._in_units(make_folds(data, gamma))
        points, rank = data.points()[0], min(rank, max(len(data) // _STEPS_A_CENTRE, 10))
        categories = Columns().completed(points.shape[1], data.schema, "").categories
        with phase("fitting"), threaded():
            scalings = [Scaling.standard(points, categories)]
            if points.shape[1] > 1 and len(data) >= 100:
                ending = gamma if data.terminated.any() else min(gamma, 1 - 1 / len(data))
                scalings.append(
                    telling_scaling(self._in_units(make_folds(data, ending)), categories)
                )
            self.features = [StateFeatures(self.folds, scaling, rank) for scaling in scalings]
        self.missed = float(np.mean([features.missed for features in self.features]))

    def by_fold(self, rows: np.ndarray) -> list[np.ndarray]:
        return np.split(rows, np.cumsum([len(fold) for fold in self.folds])[:-1])

    def _in_units(self, folds: list[Fold]) -> list[Fold]:
        return [dataclasses.replace(fold, rewards=fold.rewards / self.unit) for fold in folds]


class KernelModel:
    """The rest of the work that all policies share. ``count`` is None for continuous actions."""

    def __init__(self, states: KernelStates, logged: np.ndarray, count: int | None) -> None:
        self.states, self.logged, self.count = states, logged, count
        self.actions = ActionFeatures(logged, count)
        taken = states.by_fold(self.actions(logged))
        with phase("fitting"), threaded():
            self.designs = [Design(x, taken, self.actions.sizes) for x in states.features]
            lacking = states.by_fold(states.episodes.no_successor)
            self.imputations = {
                x: Imputation(states.folds, x.of_steps, lacking) for x in self.designs
            }


@dataclass(frozen=True)
class _Member:
    """One way of fitting: Q's weights, V at the first states, and arrays by logged step."""

    design: Design
    weights: Floats
    first_values: Floats
    effects: Floats
    visits: Floats
    errors: Floats
    advantages: Floats


class KernelFit(Fit):
    method = "kernel LSTD-Q"

    def __init__(
        self, model: KernelModel, choices: Floats, choose: Callable[[Floats], Floats]
    ) -> None:
        """``choices`` are the policy's at the logged steps, and ``choose`` gives them elsewhere."""
        self._model, self._choose, self._states = model, choose, model.states
        self._folds, self._episodes = model.states.folds, model.states.episodes
        finals = [fold.points[len(fold) :] for fold in self._folds]
        at_finals = choose(points) if len(points := np.concatenate(finals)) else choices[..., :0, :]
        edges = np.cumsum(list(map(len, finals)))[:-1]

        def by_fold(describe: Callable[[Floats], Floats]) -> list[Floats]:
            own, last = describe(choices), describe(at_finals) if len(points) else None
            parts = np.split(own[:0] if last is None else last, edges)
            return list(map(np.concatenate, zip(self._states.by_fold(own), parts, strict=True)))

        self._expected, self._known = by_fold(model.actions.expected), by_fold(model.actions.known)
        self._chances = None if model.count is None else self._states.by_fold(choices)

    def values(self, points: Floats) -> Floats:
        return self._median(points, self._model.actions.expected(self._choose(points)))

    def action_values(self, points: Floats, actions: np.ndarray) -> Floats:
        return self._median(points, self._model.actions(actions))

    def finding(self, horizon: int | None = None) -> Finding:
        members = self._members if horizon is None else self._fitted(horizon)
        estimates, sane = self._estimates(members, horizon)
        steady = self._steady(members, horizon)
        estimate = float(np.median(estimates[steady]))
        nearest = steady[np.argsort(np.abs(estimates[steady] - estimate))[: (len(steady) + 1) // 2]]
        first_values, effects, visits, errors, advantages = (
            np.mean([getattr(members[i], name) for i in nearest], axis=0)
            for name in ("first_values", "effects", "visits", "errors", "advantages")
        )
        appraisal = Appraisal(
            estimate,
            self._states.unit * self._episodes.grouped(effects, first_values),
            np.where(sane, estimates - estimate, np.nan),
            self._shared_bias(estimate, horizon, errors, advantages),
        )
        return Finding(appraisal, visits, self._coverage(visits, horizon), self._states.missed)

    def cross_fitted(self) -> tuple[Floats, Floats, Floats]:
        design, parts = self._model.designs[-1], []
        with phase("fitting"), threaded():
            following = self._following(design)
            equations = self._equations(design, following, self._folds)
            for i, fold in enumerate(self._folds):
                weights = equations.weights(0.0, 1e-5, i)[:, 0].astype(np.float32)
                values = following[i] @ weights
                taken = design.of_steps[i] @ weights
                parts.append((taken, values[: len(fold)], values[fold.successors]))
        taken, here, there = self._states.unit * np.concatenate(parts, axis=1, dtype=np.float64)
        return taken, here, there

    @cached_property
    def _members(self) -> list[_Member]:
        return self._fitted(None)

    def _fitted(self, horizon: int | None) -> list[_Member]:
        members = []
        with phase("fitting"), threaded():
            for design in self._model.designs:
                following = self._following(design)
                for decay, folds in self._traces()[: 1 if horizon else 2]:
                    members += self._solved(design, following, decay, folds, horizon)
        return members

    def _traces(self) -> list[tuple[float, list[Fold]]]:
        """No trace, and a long one. Tree backup's carries π(a|s), not a ratio of probabilities."""
        if self._chances is None:
            return [(0.0, self._folds), (_LONG_TRACE, self._folds)]
        backed_up, logged = [], self._states.by_fold(self._model.logged)
        for fold, chances, actions in zip(self._folds, self._chances, logged, strict=True):
            chances = chances / chances.max(axis=1, keepdims=True).clip(1e-12)
            following = np.r_[chances[np.arange(1, len(fold)), actions[1:]], 0]
            backed_up.append(dataclasses.replace(fold, continues=fold.continues * following))
        return [(0.0, self._folds), (1.0, backed_up)]

    def _following(self, design: Design) -> list[np.ndarray]:
        """The mean features under the policy, at each fold's points."""
        following = parallel_map(design.joined, design.states.of_folds, self._expected)
        return self._model.imputations[design].fill(following)

    @staticmethod
    def _equations(design: Design, following: list[np.ndarray], folds: list[Fold]) -> Equations:
        def rows(i: int) -> tuple[np.ndarray, np.ndarray]:
            found, steps = following[i][folds[i].successors], design.of_steps[i]
            found *= -folds[i].discounts[:, None].astype(np.float32)
            return steps, np.add(found, steps, out=found)

        return Equations(folds, rows)

    def _solved(
        self,
        design: Design,
        following: list[np.ndarray],
        decay: float,
        folds: list[Fold],
        horizon: int | None,
    ) -> list[_Member]:
        """A member for each ridge."""
        equations = self._equations(design, following, folds)
        A, b = (part[-1] for part in equations.matrices(decay))
        flags = self._states.by_fold(self._episodes.starts)
        starts = np.concatenate([x[: len(s)][s] for x, s in zip(following, flags, strict=True)])
        solve: Callable[..., solvers.Solved] = solvers.stationary
        if horizon is not None:
            solve = functools.partial(solvers.backward, gram=design.gram, horizon=horizon)

        def member(ridge: float) -> _Member:
            solved = solve(
                A,
                b,
                starts.mean(axis=0, dtype=float),
                equations.penalty(ridge, A),
            )
            now, later, duals = (x.astype(np.float32) for x in dataclasses.astuple(solved)[1:])
            parts, by_fold = [], []
            for fold, steps, states in zip(folds, design.of_steps, following, strict=True):
                visits = fold.traces(steps @ duals, decay).astype(np.float64)
                onward = fold.discounts[:, None] * (states @ later)[fold.successors]
                errors = fold.rewards[:, None] + onward - (taken := steps @ now)
                advantages = taken[:, 0] - states[: len(fold)] @ now[:, 0]
                effects = (visits * errors).sum(axis=1)
                parts.append((effects, visits.sum(axis=1), errors[:, 0], advantages))
                by_fold.append((visits, onward))
            by_step = np.hstack(parts)
            by_step[0] += self._model.imputations[design].effects(
                *map(list, zip(*by_fold, strict=True))
            )
            return _Member(design, solved.first, starts @ solved.first, *by_step)

        return parallel_map(member, design.states.ridges * (10 if horizon else 1))

    def _estimates(self, members: list[_Member], horizon: int | None) -> tuple[Floats, np.ndarray]:
        """Each member's, and whether it is possible at all."""
        found = self._states.unit * np.array([member.first_values.mean() for member in members])
        return found, are_possible(
            found, self._episodes.data.rewards, self._episodes.gamma, horizon
        )

    def _steady(self, members: list[_Member], horizon: int | None) -> np.ndarray:
        """The members to go by. A nearly singular system shows in a far larger standard error."""
        sane = self._estimates(members, horizon)[1]
        errors = np.array(
            [np.linalg.norm(self._episodes.grouped(m.effects, m.first_values)) for m in members]
        )
        candidates = np.flatnonzero(sane | ~sane.any())
        return candidates[errors[candidates] <= 2 * np.quantile(errors[candidates], 0.25)]

    def _median(self, points: Floats, contrasts: Floats) -> Floats:
        members = [self._members[i] for i in self._steady(self._members, None)]
        medians = np.empty(len(points))
        for start in range(0, len(points), _CHUNK):
            rows, found = slice(start, start + _CHUNK), []
            for design in self._model.designs:
                features = design.joined(design.states([points[rows]])[0], contrasts[rows])
                found += [features @ m.weights for m in members if m.design is design]
            medians[rows] = np.median(found, axis=0)
        return self._states.unit * medians

    def _shared_bias(
        self, estimate: float, horizon: int | None, errors: Floats, advantages: Floats
    ) -> float:
        """Features that miss part of what actions do pull every fit toward the logger's value.

        So the bias is a share of the distance from that value. It takes two signs together: centres
        that are too few for the states, and TD errors that are large beside the advantages. The
        second alone may be mere noise.
        """
        if self._model.count == 1:
            return 0.0
        episodes = self._episodes
        returns, cut_off = episodes.returns(horizon)
        if horizon is None:
            finals = episodes.data[episodes.last].points()[1]
            returns = returns + cut_off * self.values(finals)
        coarse = min(self._states.missed / _COARSE, 1)
        unexplained = errors.var() / max(errors.var() + advantages.var(), 1e-300)
        return float(coarse * unexplained * abs(estimate - returns.mean()))

    def _coverage(self, visits: Floats, horizon: int | None) -> float:
        """Draw the policy's steps, as first states and successors, and see which are novel."""
        design, episodes, states = self._model.designs[-1], self._episodes, self._states
        onward = (
            np.abs(visits) * np.concatenate([f.discounts for f in self._folds]) * (horizon != 1)
        )
        mass = np.stack([onward, episodes.starts / len(episodes)])
        draws = np.random.default_rng(0).multinomial(1500, mass.ravel() / mass.sum())
        covered = 0.0
        for i, counts in enumerate(states.by_fold(draws.reshape(2, -1).T)):
            rows = np.r_[self._folds[i].successors, : len(counts)].repeat(counts.T.ravel())
            if len(rows):
                features = design.joined(design.states.of_folds[i][rows], self._expected[i][rows])
                covered += np.sum(self._known[i][rows] * ~design.is_novel(features))
        return float(covered / draws.sum())
