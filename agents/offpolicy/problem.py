"""A log and a question, made ready for any number of policies."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from kerneltd.agents.linear.columns import Columns
from kerneltd.agents.linear.metric import Scaling
from kerneltd.agents.offpolicy.action_features import contrasts_of
from kerneltd.agents.offpolicy.behavior import BehaviorModel
from kerneltd.agents.offpolicy.counts import CountsFit, States
from kerneltd.agents.offpolicy.episodes import LoggedEpisodes
from kerneltd.agents.offpolicy.features import Design, StateFeatures
from kerneltd.agents.offpolicy.fit import Choices, Fit
from kerneltd.agents.offpolicy.kernel import KernelFit
from kerneltd.agents.offpolicy.kernel_model import KernelModel
from kerneltd.agents.offpolicy.objective import Objective, Total
from kerneltd.agents.offpolicy.outcome_network import OutcomeNetwork
from kerneltd.core.limits import MAX_LSTD_WIDTH
from kerneltd.core.progress import phase
from kerneltd.core.seeds import sample_rows
from kerneltd.core.threads import threaded
from kerneltd.core.types import Floats, Indices
from kerneltd.experience.logged_actions import DECLARE_SPACE_ADVICE, LoggedActions
from kerneltd.experience.observations import as_points, distinct
from kerneltd.experience.policies.target import TargetPolicy
from kerneltd.experience.steps import Steps
from kerneltd.experience.transitions import Transitions, details_of, flat_views

RANK = 800
_MOST_STATES, _MOST_ACTIONS = 20_000, 2000
_MOST_SMOOTHED = 100  # actions, for a kernel to take over from counts
_FEWEST_SMOOTHED = 10  # states, since a kernel has at least as many centres
_MOST_SINGLETONS = 0.2  # the share of steps whose state never recurs, in a log that can be counted
_SPARSE = 0.1  # the mean of 1/count over the policy's steps: ten steps for each pair
# States are numbers, and no mere ids, if a step moves at most this share of the usual distance.
_SHORT_STEP = 0.15
_MISSTATED = 0.2  # how far the mean of q(a)/μ(a|s) may exceed 1, beyond its noise
_BEYOND_DOUBT = 4  # standard errors, which is more than usual as the ratios are skewed
_MARGIN = 0.05  # of the logged range, by which a quantity may pass it

NO_ACTIONS = (
    "this log has no actions, so it cannot tell what another policy would earn: pass actions= to "
    "Transitions, or name their column with columns={'actions': ...} or --column actions=NAME"
)


@dataclass(frozen=True)
class Target:
    """The policy to value. The logging policy has no ``policy``."""

    actions: LoggedActions
    choices: Choices
    policy: TargetPolicy | None = None
    given: Any = None


class Problem:
    lags = 0

    def __init__(
        self,
        steps: Steps,
        gamma: float,
        horizon: int | None,
        rank: int = RANK,
        objective: type[Objective] = Total,
    ) -> None:
        self.steps, self.horizon, self.rank = steps, horizon, rank
        self.episodes = LoggedEpisodes(steps, gamma)
        self.data = self.episodes.data
        self.objective = objective(self.episodes, horizon)
        self._models: dict[int | None, KernelModel] = {}
        self._networks: dict[int, OutcomeNetwork | None] = {}

    def require_an_answer(self) -> None:
        if refusal := self.objective.refusal():
            raise ValueError(refusal)

    def observing(self, rows: Transitions, lags: int) -> Problem:
        """The same question of the same steps, whose observations hold ``lags`` earlier actions."""
        steps = Steps(rows, self.steps.no_successor)
        problem = Problem(steps, self.episodes.gamma, self.horizon, self.rank, type(self.objective))
        problem.lags = lags
        return problem

    def over_lags(self, factors: Floats) -> Floats:
        """The product of a factor over the earlier steps whose actions the observation holds.

        Such an action tells of whatever else the logging policy acted on, which it would not under
        the new policy. So its logged probability has to be corrected for, like the present one's.
        """
        ages, product = self.episodes.ages, np.ones(len(factors))
        for lag in range(1, self.lags + 1):
            product *= np.where(ages >= lag, np.roll(factors, lag), 1)
        return product

    @property
    def width(self) -> int:
        return int(flat_views(self.data[:1])[0].shape[1])

    @cached_property
    def actions(self) -> LoggedActions:
        if (data := self.data).actions is None:
            raise ValueError(NO_ACTIONS)
        labels, space = data.schema.actions if data.schema else (), details_of(data).action_space
        return LoggedActions.of(as_points("actions", data.actions), labels, space)

    def target(self, given: Any, layout: Any, seed: int | None) -> Target:
        """``layout`` is that of the observations, as a policy expects them."""
        policy = TargetPolicy(given, self.data, layout, self.actions, seed)
        if (policy.actions.count or 0) > _MOST_ACTIONS:
            raise ValueError(
                f"the log has {policy.actions.count:,} different actions, and the limit is "
                f"{_MOST_ACTIONS:,}: group them, or if they are quantities, "
                f"{DECLARE_SPACE_ADVICE}, as a Box"
            )
        parts = [policy.choices]
        if len(cuts := self.episodes.cuts):
            parts.append(policy(self.data[cuts].points()[1]))
        if policy.actions.known is None:  # The two may differ in their number of draws.
            parts = [x.repeat(max(map(len, parts)) // len(x), axis=0) for x in parts]
        choices = Choices(np.concatenate(parts, axis=-2), policy.draws)
        return Target(policy.actions, choices, policy, given)

    @cached_property
    def behavior_policy(self) -> Target:
        """Its actions matter only if outcomes were lost, which may depend on them."""
        count, cuts = len(self.data), self.episodes.cuts
        if self.episodes.is_lost.any() and self.data.actions is not None:
            actions = self.actions
            taken = np.r_[actions.taken, actions.taken[cuts]]
            table = taken[None] if actions.count is None else np.eye(actions.count)[taken]
            return Target(actions, Choices(table, draws=1))
        only = LoggedActions.of(np.zeros((count, 1)), (), None)
        return Target(only, Choices(np.ones((count + len(cuts), 1))))

    @cached_property
    def behavior_fit(self) -> Fit:
        return self.fit(self.behavior_policy)

    def fit(self, target: Target, kind: Literal["counts", "kernel"] | None = None) -> Fit:
        """Counts assume nothing, so they come first. Where they are sparse a kernel may win."""
        can_count = self.is_countable and target.actions.known is not None
        if kind == "counts" and not can_count:
            raise ValueError(
                "counts need discrete actions and states that recur, which this log does not have: "
                "leave the estimator out, or choose 'kernel'"
            )
        if kind == "kernel" or not can_count:
            return KernelFit(self._kernel_model(target.actions), target.choices)
        counted = CountsFit(self._states, target.actions.taken, target.choices, self.objective)
        if kind is not None or target.policy is None or not self._may_smooth(counted):
            return counted
        smoothed = KernelFit(self._kernel_model(target.actions), target.choices)
        errors = (np.square(x.cross_fit().td_errors).mean() for x in (smoothed, counted))
        return smoothed if np.less(*errors) else counted

    def outcome_network(self, actions: LoggedActions, fit: Fit) -> OutcomeNetwork | None:
        """For single decisions among a few actions, a network if it beats the kernel ``fit``.

        Their errors do not depend on the policy, so one comparison serves for all.
        """
        are_single = self.data.terminated.all() and self.episodes.starts.all()
        if not are_single or actions.count is None or actions.count > _MOST_SMOOTHED:
            return None
        if actions.count not in self._networks:
            design, errors = self._kernel_model(actions).design, fit.cross_fit().td_errors
            network = OutcomeNetwork(design, self.inputs, actions.taken, errors)
            with phase("trying a network"):
                self._networks[actions.count] = network if network.train() else None
        return self._networks[actions.count]

    @cached_property
    def is_countable(self) -> bool:
        """Whether nearly every step is from a state that is seen again, of not too many."""
        points = flat_views(self.data)[0]
        if len(np.unique(points[:, 0])) > _MOST_STATES:
            return False
        counts = np.bincount(distinct(points)[1])
        return len(counts) <= _MOST_STATES and (counts == 1).sum() <= _MOST_SINGLETONS * len(points)

    @cached_property
    def inputs(self) -> Floats:
        """The logged states in like units, with categories apart."""
        points = self.data.points()[0]
        categories = Columns().completed(points.shape[1], self.data.schema, "").categories
        some = points[sample_rows(len(points), 100_000)]
        return Scaling.standard(some, categories).encoded(points)

    @cached_property
    def behavior_model(self) -> BehaviorModel:
        with phase("fitting the logging policy"):
            return BehaviorModel(self.inputs, self.actions.taken, self.episodes.clusters)

    @cached_property
    def fitted_probabilities(self) -> Floats:
        """The logging policy's probability of each logged action, as a model estimates it."""
        return self.behavior_model.of(self.actions.taken)

    @cached_property
    def logged_probabilities(self) -> Floats | None:
        """None if they cannot be right: for any distribution q, q(a)/μ(a|s) averages 1 at most."""
        logged = self.data.action_probabilities
        if logged is None or self.actions.known is None:
            return logged
        taken = self.actions.taken
        ratios = (np.bincount(taken) / len(logged))[taken] / logged.clip(1e-12)
        noise = ratios.std() / np.sqrt(len(ratios))
        return None if ratios.mean() - 1 > _MISSTATED + _BEYOND_DOUBT * noise else logged

    @cached_property
    def retention_weights(self) -> Floats:
        """Zero for a step whose outcome was lost, and else one over its chance of being known."""
        if not (is_lost := self.episodes.is_lost).any():
            return np.ones(len(is_lost))
        inputs = self.inputs
        if self.data.actions is not None:
            inputs = np.c_[
                inputs, contrasts_of(self.actions)(self.actions.taken) / np.sqrt(inputs.shape[1])
            ]
        lost, is_final = is_lost.astype(np.intp), self.episodes.ages == self.episodes.ages.max()
        with phase("fitting the loss of outcomes"):
            model = BehaviorModel(inputs[is_final], lost[is_final], None)
        weights = (~is_lost).astype(float)
        weights[is_final] /= model.of(lost[is_final]).clip(1e-12)
        return weights

    def support(self, actions: LoggedActions, steps: Indices, choices: Floats) -> Floats:
        """The share of a policy's choices at some steps that the logging policy also makes there.

        A quantity need only be within the logged range.
        """
        if actions.count is None:
            low, high = actions.rows.min(axis=0), actions.rows.max(axis=0)
            margin = _MARGIN * (high - low) + 1e-6 * np.abs(high)
            inside = (low - margin <= choices) & (choices <= high + margin)
            return np.asarray(inside.all(axis=2).mean(axis=0))
        if actions.count == 1:
            return np.asarray(choices[:, 0])
        return np.sum(choices * self._outcome_model.takes(steps, choices), axis=1)

    @cached_property
    def _outcome_model(self) -> BehaviorModel:
        """The chance of each action together with a known outcome. A loss is one more action."""
        if not (is_lost := self.episodes.is_lost).any():
            return self.behavior_model
        taken = np.where(is_lost, self.actions.taken.max() + 1, self.actions.taken)
        return BehaviorModel(self.inputs, taken, self.episodes.clusters)

    @cached_property
    def _states(self) -> States:
        return States(self.episodes)

    @cached_property
    def _state_features(self) -> StateFeatures:
        if self.width > MAX_LSTD_WIDTH:
            raise ValueError(
                f"observations have {self.width:,} dimensions, and the limit is {MAX_LSTD_WIDTH}: "
                "log a few features of them, and give the policy as a function of those"
            )
        return StateFeatures(self.objective, self.rank)

    def _kernel_model(self, actions: LoggedActions) -> KernelModel:
        if actions.count not in self._models:
            with phase("choosing the features"), threaded():
                design = Design(self._state_features, contrasts_of(actions), actions.taken)
                self._models[actions.count] = KernelModel(design)
        return self._models[actions.count]

    def _may_smooth(self, counted: CountsFit) -> bool:
        """Whether the counts are sparse, and the states are no mere ids."""
        ratios, states = counted.occupancy_ratios, self._states
        sparsity = ratios @ (1 / np.bincount(counted.pairs)[counted.pairs]) / ratios.sum()
        is_small = self.width <= MAX_LSTD_WIDTH and counted.probabilities.shape[1] <= _MOST_SMOOTHED
        if (
            sparsity + counted.unlogged_share < _SPARSE
            or not is_small
            or len(states) < _FEWEST_SMOOTHED
        ):
            return False
        if self.width > 1:
            return True
        numbers, moved = states.points[:, 0], states.here != states.there
        if not moved.any() or (self.data.schema and self.data.schema.categories):
            return False
        others = np.random.default_rng(0).permutation(states.here)
        step, apart = (
            np.quantile(np.abs(numbers[states.here] - numbers[to])[moved], 0.75)
            for to in (states.there, others)
        )
        return bool(step <= _SHORT_STEP * apart)
