"""A log made ready for any number of policies, and the choice between counts and kernels."""

from functools import cached_property
from typing import Any

import numpy as np

from kerneltd.agents.lstdq.episodes import LoggedEpisodes
from kerneltd.agents.lstdq.fits import Fit
from kerneltd.agents.lstdq.kernel_model import KernelFit, KernelModel, KernelStates
from kerneltd.agents.lstdq.table_model import States, TableFit
from kerneltd.core.limits import MAX_LSTD_WIDTH
from kerneltd.core.types import Floats
from kerneltd.experience.observations import as_points
from kerneltd.experience.policies.logged_actions import DECLARE, LoggedActions
from kerneltd.experience.policies.target import TargetPolicy
from kerneltd.experience.steps import Steps
from kerneltd.experience.transitions import Transitions, details_of, flat_views

RANK = 800
MOST_KERNEL_STEPS = 50_000  # their features are all held in memory
_MOST_STATES = 20_000
_MOST_ACTIONS, _MOST_CONTRASTED = 2000, 100  # in all, and for a kernel to take over from counts
_WELL_COVERED = 0.98

NO_ACTIONS = (
    "this log has no actions, so it cannot tell what another policy would earn: pass actions= to "
    "Transitions, or name their column with columns={'actions': ...} or --column actions=NAME"
)


class LogModel:
    """``layout`` is that of the observations, as a policy expects them.

    A log that is too long for the kernel's memory is thinned to whole episodes from all through it.
    """

    def __init__(self, data: Transitions, gamma: float, layout: Any, rank: int = RANK) -> None:
        self.layout, self._rank = layout, rank
        self._kernel_models: dict[int | None, KernelModel] = {}
        steps = Steps.of(data)
        self.is_countable, self.logged_steps = _states_recur(steps.rows), len(steps)
        if not self.is_countable or _is_continuous(steps.rows):
            steps = _thinned(steps)
        self.data, self.episodes = steps.rows, LoggedEpisodes(steps, gamma)

    def require_starts(self) -> None:
        """Values of states do without them, but a policy's value is a mean over first states."""
        if not self.data.starts().any() or self.data.breaks().mean() > 0.5:
            raise ValueError(
                "this log does not show where episodes start, as its rows are shuffled or begin in "
                "mid-episode: keep them in order, or name the episode and time columns"
            )

    @cached_property
    def actions(self) -> LoggedActions:
        return _logged_actions(self.data)

    def target(self, policy: Any, seed: int | None) -> TargetPolicy:
        return TargetPolicy(policy, self.data, self.layout, self.actions, seed)

    def fit(self, target: TargetPolicy, horizon: int | None = None) -> Fit:
        """Counts assume nothing, so they come first. A kernel can fill the gaps that they leave."""
        actions = target.actions
        if (actions.count or 0) > _MOST_ACTIONS:
            raise ValueError(
                f"the log has {actions.count:,} different actions, and the limit is "
                f"{_MOST_ACTIONS:,}: group them, or if they are quantities, {DECLARE}, as a Box"
            )
        if self.is_countable and actions.count is not None:
            table = TableFit(self._states, actions.taken, target.choices, target.draws)
            can_smooth = actions.count <= _MOST_CONTRASTED and self._can_smooth
            if not can_smooth or table.finding(horizon).coverage >= _WELL_COVERED:
                return table
        if actions.count not in self._kernel_models:
            self._kernel_models[actions.count] = KernelModel(
                self._kernel_states, actions.taken, actions.count
            )
        return KernelFit(self._kernel_models[actions.count], target.choices, target)

    def fit_logger(self) -> Fit:
        """The policy that wrote the log, for which the actions do not matter."""
        same = np.zeros(len(self.data), np.intp)
        if self.is_countable:
            return TableFit(self._states, same, np.ones((len(same), 1)), None)
        return KernelFit(
            KernelModel(self._kernel_states, same, 1), np.ones((len(same), 1)), _only_action
        )

    @cached_property
    def _states(self) -> States:
        return States(self.episodes)

    @cached_property
    def _kernel_states(self) -> KernelStates:
        if (width := flat_views(self.data)[0].shape[1]) > MAX_LSTD_WIDTH:
            raise ValueError(
                f"observations have {width:,} dimensions, and the limit is {MAX_LSTD_WIDTH}: log a "
                "few features of them, and give the policy as a function of those"
            )
        return KernelStates(self.episodes, self._rank)

    @cached_property
    def _can_smooth(self) -> bool:
        """Whether near states are alike: they are not ids, as steps lead to near ones."""
        data, states = self.data, self._states
        moved = states.here != states.there  # which a step with no successor has not
        is_small = len(data) <= MOST_KERNEL_STEPS and states.points.shape[1] <= MAX_LSTD_WIDTH
        if not is_small or not moved.any() or (data.schema and data.schema.categories):
            return False
        points = states.points / np.maximum(states.points[states.here].std(axis=0), 1e-12)
        others = np.random.default_rng(0).permutation(states.here)
        step, apart = (
            np.quantile(np.linalg.norm(points[states.here] - points[to], axis=1)[moved], 0.75)
            for to in (states.there, others)
        )
        return bool(step <= 0.15 * apart)


def _only_action(points: Floats) -> Floats:
    return np.ones((len(points), 1))


def _logged_actions(data: Transitions) -> LoggedActions:
    if data.actions is None:
        raise ValueError(NO_ACTIONS)
    labels = data.schema.actions if data.schema else ()
    return LoggedActions.of(
        as_points("actions", data.actions), labels, details_of(data).action_space
    )


def _is_continuous(data: Transitions) -> bool:
    return data.actions is not None and _logged_actions(data).count is None


def _states_recur(data: Transitions) -> bool:
    """Whether nearly every step is from a state that is seen again, of not too many."""
    counts = np.unique(flat_views(data)[0], axis=0, return_counts=True)[1]
    return len(counts) <= _MOST_STATES and (counts == 1).sum() <= 0.2 * len(data)


def _thinned(steps: Steps) -> Steps:
    if len(steps) <= MOST_KERNEL_STEPS:
        return steps
    episode = np.cumsum(steps.rows.starts())
    order = np.random.default_rng(0).permutation(episode[-1] + 1)
    kept = order[np.cumsum(np.bincount(episode)[order]) <= MOST_KERNEL_STEPS]
    rows = np.isin(episode, kept)
    return steps.only(
        rows if rows.sum() > MOST_KERNEL_STEPS // 2 else np.arange(len(steps)) < MOST_KERNEL_STEPS
    )
