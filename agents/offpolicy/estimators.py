"""The estimators by name, and the one protocol that they and a user's function follow."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np

from kerneltd.agents.offpolicy.bootstrap import bootstrapped
from kerneltd.agents.offpolicy.counts import CountsFit
from kerneltd.agents.offpolicy.doubly_robust import beyond_noise, corrected, doubly_robust
from kerneltd.agents.offpolicy.estimate import Estimate, Part
from kerneltd.agents.offpolicy.fit import Fit
from kerneltd.agents.offpolicy.importance import importance_sampling
from kerneltd.agents.offpolicy.kernel import KernelFit
from kerneltd.agents.offpolicy.nearby import corrected_nearby
from kerneltd.agents.offpolicy.objective import Objective
from kerneltd.agents.offpolicy.problem import Problem, Target
from kerneltd.core.arguments import as_choice, as_number
from kerneltd.core.types import Floats
from kerneltd.experience.transitions import Transitions

EstimatorName: TypeAlias = Literal["doubly_robust", "kernel", "counts", "importance"]
EstimatorFunction: TypeAlias = Callable[[Transitions, Any, float, int | None], float]
"""From a log, a policy, gamma and a horizon, to the policy's value."""

IMPORTANCE_SAMPLING, DOUBLY_ROBUST = "importance sampling", "doubly robust"


@dataclass(frozen=True)
class Case:
    """One policy on one problem. What several estimators and checks need is worked out once."""

    problem: Problem
    target: Target

    @cached_property
    def fit(self) -> Fit:
        """The model that suits the log, on which overlap and the checks rest."""
        is_logging_policy = self.target.policy is None
        return self.problem.behavior_fit if is_logging_policy else self.problem.fit(self.target)

    @cached_property
    def guessed_share(self) -> float:
        """The share of the policy's steps that are unlike any in the log."""
        is_covered = self.target.policy is None and not self.problem.episodes.is_lost.any()
        support = partial(self.problem.support, self.target.actions)
        return self.fit.guessed_share(None if is_covered else support)

    @cached_property
    def policy_probabilities(self) -> Floats:
        """π(a|s) of each logged step's action, which must be discrete."""
        taken = self.target.actions.taken
        return self.target.choices.table[np.arange(len(taken)), taken]

    @cached_property
    def action_ratios(self) -> Floats | None:
        """π(a|s)/μ(a|s) of each logged step, times its weight for outcomes that were lost.

        It is None where actions have no probabilities, and there is nothing to weight.
        """
        problem, count = self.problem, self.target.actions.count
        if self.target.policy is None or count == 1:
            return problem.retention_weights if problem.episodes.is_lost.any() else None
        if count is None:
            return None
        if (logged := problem.logged_probabilities) is None:
            logged = problem.fitted_probabilities
        return self.policy_probabilities / logged.clip(1e-12) * problem.retention_weights

    @cached_property
    def doubly_robust(self) -> Estimate:
        problem, ratios, logged = (
            self.problem,
            self.action_ratios,
            self.problem.logged_probabilities,
        )
        if problem.lags and self.target.policy and ratios is not None and logged is not None:
            ratios = ratios * problem.over_lags(problem.fitted_probabilities / logged.clip(1e-12))
        return doubly_robust(self.fit.cross_fit(), problem.episodes, ratios)

    @cached_property
    def importance_sampling(self) -> Estimate | None:
        if self.target.actions.known is None or not self.problem.objective.depends_on_starts:
            return None
        problem, ratios = self.problem, self.action_ratios
        ratios = self.target.choices.table[: len(problem.data), 0] if ratios is None else ratios
        needs_values = problem.horizon is None and len(problem.episodes.cuts)
        onward = self.fit.cross_fit().onward if needs_values else np.zeros(len(ratios))
        return importance_sampling(problem.episodes, ratios, onward, problem.horizon)


class Estimator(Protocol):
    def __call__(self, case: Case, /) -> tuple[Estimate, str]:
        """The estimate, and its method in words."""


def by_default(case: Case) -> tuple[Estimate, str]:
    """The fit that suits the log, corrected by its TD errors as far as those show a bias."""
    fit, problem, target = case.fit, case.problem, case.target
    logged = None if target.policy is None else problem.logged_probabilities
    if isinstance(fit, CountsFit):
        robust = fit.estimate if logged is None else fit.reweighted(logged, problem.over_lags)
        if robust is fit.estimate:  # Counts are their own model of the logging policy.
            return fit.estimate, fit.method
    elif case.action_ratios is None:
        return _by_nearby_actions(case) or _by_kernel(case)
    elif network := problem.outcome_network(target.actions, fit):
        estimate = network.estimate(target.choices.table, case.action_ratios, case.doubly_robust)
        return estimate, "a neural network with a doubly robust correction"
    else:
        robust = case.doubly_robust
        robust = replace(robust, value=robust.value - fit.cross_fit().split_noise)
    is_unbiased = logged is not None and not problem.episodes.is_lost.any()
    estimate = corrected(fit.estimate, robust, is_unbiased)
    return estimate, f"{fit.method} with a doubly robust correction"


def _by_nearby_actions(case: Case) -> tuple[Estimate, str] | None:
    episodes, actions = case.problem.episodes, case.target.actions
    if actions.count is not None:
        return None
    draws = case.target.choices.at(slice(len(episodes.data)))
    estimate = corrected_nearby(case.fit, episodes, actions.taken, draws)
    method = f"{case.fit.method}, checked against the nearest logged actions"
    return None if estimate is None else (estimate, method)


def _by_kernel(case: Case) -> tuple[Estimate, str]:
    """The fit alone. The bias that a correction would remove widens its interval."""
    fit = case.fit if isinstance(case.fit, KernelFit) else case.problem.fit(case.target, "kernel")
    robust = doubly_robust(fit.cross_fit(), case.problem.episodes, case.action_ratios)
    return fit.estimate.widened(Part.MODEL, beyond_noise(robust.minus(fit.estimate))), fit.method


def _by_counts(case: Case) -> tuple[Estimate, str]:
    fit = case.problem.fit(case.target, "counts")
    assert isinstance(fit, CountsFit)
    guessed = 0 if isinstance(case.fit, CountsFit) else fit.unlogged_share  # Else overlap adds it.
    bias = guessed * case.problem.objective.spread()
    return fit.estimate.widened(Part.GUESSED, bias), fit.method


def _by_importance(case: Case) -> tuple[Estimate, str]:
    """Its gap from the doubly robust estimate counts as bias, as heavy weights hide its noise."""
    if (estimate := case.importance_sampling) is None:
        cause = (
            "continuous actions have no probabilities"
            if case.target.actions.known is None
            else "no logged episode follows the policy to its end"
        )
        raise ValueError(f"importance sampling cannot be used, as {cause}: leave the estimator out")
    bias = beyond_noise(estimate.minus(case.doubly_robust))
    return estimate.widened(Part.MODEL, bias), IMPORTANCE_SAMPLING


ESTIMATORS: dict[str, Estimator] = {
    "doubly_robust": lambda case: (case.doubly_robust, DOUBLY_ROBUST),
    "kernel": _by_kernel,
    "counts": _by_counts,
    "importance": _by_importance,
}


@dataclass(frozen=True)
class UsersEstimator:
    function: EstimatorFunction

    def __call__(self, case: Case) -> tuple[Estimate, str]:
        problem, name = case.problem, getattr(self.function, "__name__", "your estimator")

        def estimate(log: Transitions) -> float:
            found = self.function(log, case.target.given, problem.episodes.gamma, problem.horizon)
            return as_number(f"the result of {name}", found)

        return bootstrapped(estimate, problem.steps, problem.episodes), f"{name}, with a bootstrap"


def as_estimator(
    given: EstimatorName | EstimatorFunction | None, objective: type[Objective]
) -> Estimator:
    if not objective.depends_on_starts and (callable(given) or given == "importance"):
        raise ValueError(
            "this estimator values episodes, and per_step has none: leave one of the two out"
        )
    if callable(given):
        return UsersEstimator(given)
    return by_default if given is None else ESTIMATORS[as_choice("estimator", given, ESTIMATORS)]
