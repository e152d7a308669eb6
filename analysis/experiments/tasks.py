"""A prediction task: an env, two policies, features and a budget."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from kerneltd.agents.baselines.features import Features, as_features
from kerneltd.agents.contract import Evaluator, check_members, require_ratio
from kerneltd.analysis.callbacks import CallbackLike
from kerneltd.analysis.experiments.named_tasks import TASKS
from kerneltd.analysis.result import Result
from kerneltd.analysis.running import evaluate
from kerneltd.analysis.truth.bellman import ProjectedBellmanError
from kerneltd.analysis.truth.exact import exact_chain
from kerneltd.analysis.truth.tables import NoTableError
from kerneltd.analysis.truth.yardstick import Truth, Yardstick, checked_yardstick
from kerneltd.core.arguments import as_choice, as_column, as_count, as_discount, as_finite
from kerneltd.core.limits import MAX_STEPS
from kerneltd.core.printing import labelled
from kerneltd.core.warning import warn
from kerneltd.experience.inspection.layers import is_env
from kerneltd.experience.policies.adapters import PolicyLike
from kerneltd.experience.streams import Stream


@dataclass(frozen=True, eq=False, repr=False)
class Task:
    """A problem for `benchmark`. `named` gives the standard ones.

    Args:
        env: a Gymnasium env, or its id. An id is replaced by the env that it makes.
        gamma: the discount factor γ, in [0, 1].
        policy: the behavior policy, which acts. By default actions are uniform.
        target_policy: the policy whose values are wanted, if that is another one.
        features: for the evaluators that take them, a function from n observations to an (n, d)
            array.
        weights: for those that take them, the first weights of the features.
        steps: the number of transitions in each run.
        name: what tables and figures call it. By default it is the env's id.
        draw_features: in place of ``features``, a function that gives them for a run's seed.
        truth: the true values, as for `evaluate`. By default the env's own are used.
        rollouts: with no known true values, the number of Monte Carlo rollouts from each state.

    Raises:
        ValueError: if an argument is out of its range, or the id is unknown.
        TypeError: if ``env`` is not an env, or ``features`` is not a function.

    Example:
        >>> import kerneltd as ktd
        >>> task = ktd.Task.named("baird")
        >>> agent = ktd.TDC(task.features, task.gamma, 0.005, weights=task.weights, eta=10)
        >>> print(task.evaluate(agent).history["error/projected_bellman"][-1] < 0.01)
        True
    """

    env: gym.Env[Any, Any] | str
    gamma: float
    policy: PolicyLike | None = None
    target_policy: PolicyLike | None = None
    features: Features | None = None
    weights: ArrayLike | None = None
    steps: int = 10_000
    name: str | None = None
    _: KW_ONLY
    draw_features: Callable[[int], Features] | None = None
    truth: Truth | None = None
    rollouts: int = 0

    def __post_init__(self) -> None:
        env = gym.make(self.env) if isinstance(self.env, str) else self.env
        if not is_env(env):
            raise TypeError(f"env must be a Gymnasium env or its id, got {env!r:.60}")
        if self.features is not None and self.draw_features is not None:
            raise ValueError("features and draw_features say the same: give one of them")
        spec = getattr(env, "spec", None)
        checked = {
            "env": env,
            "gamma": as_discount(self.gamma),
            "features": None if self.features is None else as_features(self.features),
            "weights": None if self.weights is None else as_column("weights", self.weights),
            "steps": as_count("steps", self.steps, high=MAX_STEPS),
            "name": self.name or (spec.id if spec else type(env).__name__),
            "rollouts": as_count("rollouts", self.rollouts, 0),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @staticmethod
    def named(name: str) -> Task:
        """Build one of the standard tasks.

        Args:
            name: "circle", "torus", "linear-gaussian", "boyan", "walk-1000", "walk-tabular",
                "walk-inverted", "walk-dependent", "baird", "collision" or "random-mdp".

        Returns:
            A new task.

        Raises:
            ValueError: if there is none of that name.
        """
        return Task(**TASKS[as_choice("task", name, TASKS)](), name=name)

    def features_for(self, seed: int = 0) -> Features | None:
        """Give the features of one run.

        Args:
            seed: the run's seed, which matters only with ``draw_features``.

        Returns:
            The feature map, or None if the task has none.
        """
        return self.features if self.draw_features is None else self.draw_features(seed)

    def evaluate(
        self,
        agent: Evaluator,
        seed: int = 0,
        callbacks: CallbackLike | Iterable[CallbackLike | None] | None = (),
        *,
        log_steps: ArrayLike | None = None,
    ) -> Result:
        """Run `evaluate` on this task. A finite task with features also logs their Bellman error.

        Args:
            agent: the evaluator that learns. Its gamma has to be the task's.
            seed: the seed of the env and of the policy.
            callbacks: objects with some of the hooks of `Callback`.
            log_steps: when to measure the error: an interval, or a list of steps.

        Returns:
            The final error, and its history, with any projected Bellman error under
            "error/projected_bellman".

        Raises:
            DivergenceError: if the estimate blows up.
            ValueError: if the agent does not fit the task.
            TypeError: if the task is off-policy, and the agent takes no ratio.
        """
        check_agent(self, agent)
        yardstick, own = yardstick_of(self, seed), getattr(agent, "features", None)
        if self.draw_features is not None and callable(own):
            states = yardstick.observations
            if not np.array_equal(own(states.copy()), self.draw_features(seed)(states.copy())):
                warn(
                    f"the projected Bellman error is of the features of seed {seed}, and the agent "
                    f"has others: build it on task.features_for({seed})"
                )
        options: dict[str, Any] = {"truth": yardstick, "log_steps": log_steps}
        run: Any = self.env, self.steps, self.policy, seed, callbacks
        return evaluate(agent, *run, target_policy=self.target_policy, **options)

    def __repr__(self) -> str:
        kind = "on-policy" if self.target_policy is None else "off-policy"
        lines = {"task": f"{self.name}, {kind}", "gamma": self.gamma, "steps": f"{self.steps:,}"}
        return labelled(lines | {"features": self.features_for(), "weights": self.weights})


def check_agent(task: Task, agent: Any) -> None:
    if not np.isclose(gamma := check_members(agent), task.gamma):
        raise ValueError(f"the evaluator has gamma {gamma}: give it the task's, {task.gamma}")
    if task.target_policy is not None:
        require_ratio(agent)


def yardstick_of(task: Task, seed: int) -> Yardstick:
    """What a run is measured against, with the projected Bellman error where there is one."""
    if not isinstance(yardstick := task.truth, Yardstick):
        with Stream(task.env, task.steps, task.policy, seed, target=task.target_policy) as stream:
            yardstick = checked_yardstick(stream, [seed], task.gamma, task.truth, task.rollouts)
    features = task.features_for(seed)
    if features is None or yardstick.source not in ("true_value", "exact_values"):
        return yardstick
    if yardstick._bellman is not None and task.draw_features is None:
        return yardstick
    try:
        valued = task.policy if task.target_policy is None else task.target_policy
        chain, first = exact_chain(task.env, valued)
    except NoTableError:
        return yardstick
    states = yardstick.observations
    rows = as_finite("the features", features(states.copy()))
    bellman = ProjectedBellmanError.of(chain, first, task.gamma, states, yardstick.weights, rows)
    return replace(yardstick, _bellman=bellman)
