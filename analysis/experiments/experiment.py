"""Build the env, the policy and the evaluator that some `Settings` describe."""

import inspect
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from kerneltd.agents.contract import check_members
from kerneltd.agents.kernels import KERNELS, SplineKernel
from kerneltd.agents.lstd.selection import FAMILIES
from kerneltd.agents.saving.storage import EVALUATORS, evaluator_class
from kerneltd.analysis.experiments.settings import Settings
from kerneltd.analysis.running import Result, evaluate
from kerneltd.analysis.theory.circle import CircleTheory
from kerneltd.analysis.theory.rates import known_exponent
from kerneltd.core.arguments import as_choice, as_count
from kerneltd.core.limits import MAX_STEPS
from kerneltd.core.plugins import resolve
from kerneltd.envs.circle import CircleChain
from kerneltd.envs.rewards import SmoothReward
from kerneltd.envs.torus import TorusChain
from kerneltd.experience.logs.datasets import load_dataset
from kerneltd.experience.policies.sb3 import load_policy
from kerneltd.experience.transitions import Transitions

_ENV = ("env", "env_args", "reward", "smoothness", "epsilon", "max_episode_steps", "policy")
_KERNEL = {
    "order": "order",
    "bandwidth": "bandwidth",
    "matern_smoothness": "smoothness",
    "features": "features",
}
_PRESET = ("preset", "theta", "regularization_scale")
_CONSTRUCTOR = (
    *("regularization", "step_size", "averaging", "radius", "skip", "trace_decay"),
    *("rank", "approximation"),
)
_AGENT = {"agent_args", "kernel", *_KERNEL, *_PRESET, *_CONSTRUCTOR}


class Experiment:
    """The settings, with every default filled in from the env."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.source = _make_source(settings)
        self.policy = _make_policy(settings)
        base = getattr(self.source, "unwrapped", None)
        self._torus = base if isinstance(base, TorusChain) else None
        on_circle = isinstance(base, CircleChain)
        steps = 2000 if on_circle else 20_000
        if isinstance(self.source, Transitions):
            steps = max(1, len(self.source) * 9 // 10)
        self.steps = as_count("steps", _default(settings.steps, steps), high=MAX_STEPS)
        models = getattr(getattr(self.policy, "model", self.policy), "gamma", 0.99)
        self.gamma = _default(settings.gamma, 0.5 if self._torus else models)
        self.agent = _default(settings.agent, "td" if on_circle else "lstd")
        if isinstance(self.agent, str) and ":" not in self.agent:
            as_choice("agent", self.agent, [*EVALUATORS, "module:Class"])
        self.is_builtin = isinstance(self.agent, str) and self.agent in EVALUATORS
        self._class = evaluator_class(self.agent) if self.is_builtin else resolve(self.agent)

    def run(self, agent: Any, seed: int, callbacks: Iterable[Any] = (), **options: Any) -> Result:
        options |= self.measures()
        return evaluate(agent, self.source, self.steps, self.policy, seed, callbacks, **options)

    def measures(self) -> dict[str, Any]:
        return {"truth": resolve(self.settings.truth), "rollouts": self.settings.rollouts or 0}

    def make_agent(self, seed: int = 0) -> Any:
        if not self.is_builtin:
            agent = self._class(gamma=self.gamma, **self.settings.agent_args)
            if self.settings.gamma is not None and not np.isclose(check_members(agent), self.gamma):
                raise ValueError(
                    f"{type(agent).__name__} was given gamma {self.gamma} but has {agent.gamma}: "
                    "keep the argument as its gamma"
                )
            return agent
        options = self._taken_by(self._class, {name: name for name in _CONSTRUCTOR})
        kernel = self.make_kernel()
        if not self._is_td:
            features = None if self.settings.kernel == "linear" else resolve(self.settings.features)
            return self._class(gamma=self.gamma, kernel=kernel, features=features, **options)
        options["seed"] = seed
        if self.uses_preset:
            return self._from_theory(kernel, options)
        for name in ("radius", "skip"):
            if name not in options and name in inspect.signature(self._class).parameters:
                raise ValueError(f"on this env the agent {self.agent} needs --{name}")
        return self._class(kernel, self.gamma, **options)

    def make_kernel(self) -> Any:
        name = self._kernel_name
        if not isinstance(name, str) or ":" in name:
            return resolve(name)
        if not self._is_td and name in FAMILIES and not self._taken_by(KERNELS[name], _KERNEL):
            return name  # LSTD then chooses the bandwidth
        kind = KERNELS[as_choice("kernel", name, [*KERNELS, "module:function"])]
        arguments = self._taken_by(kind, _KERNEL)
        if "features" in arguments:
            arguments["features"] = resolve(arguments["features"])
        if kind is SplineKernel and self._torus:
            arguments["dimensions"] = self._torus.dimensions
        return kind(**arguments)

    def unused(self) -> set[str]:
        """The evaluator's settings that were given, and that this evaluator does not read."""
        read = {"agent_args"}
        if self.is_builtin:
            read = {"kernel", *inspect.signature(self._class).parameters}
            if isinstance(self._kernel_name, str) and self._kernel_name in KERNELS:
                taken = inspect.signature(KERNELS[self._kernel_name]).parameters
                read |= {name for name, argument in _KERNEL.items() if argument in taken}
            if self.uses_preset:
                read |= set(_PRESET)
        return {name.partition(".")[0] for name in self.settings.given()} & _AGENT - read

    @property
    def uses_preset(self) -> bool:
        return self._is_td and bool(self._torus or self.settings.preset)

    @property
    def _is_td(self) -> bool:
        return hasattr(self._class, "from_theory")

    @property
    def _kernel_name(self) -> Any:
        settings = self.settings
        if settings.kernel is not None:
            return settings.kernel
        if settings.matern_smoothness is not None:
            return "matern"
        if settings.bandwidth is not None:
            return "gaussian"
        if not self._is_td:
            return None
        if settings.features is not None:
            return "linear"
        if self._torus:
            return "spline"
        if isinstance(self.source, Transitions):
            example = self.source.observations[0]
        else:
            example = self.source.observation_space.sample()
        parts = example.values() if isinstance(example, dict) else example
        parts = parts if isinstance(example, dict | tuple) else [example]
        return "dirac" if all(np.asarray(x).dtype.kind in "biu" for x in parts) else "gaussian"

    def _taken_by(self, kind: Any, names: dict[str, str]) -> dict[str, Any]:
        taken, given = inspect.signature(kind).parameters, self.settings.given()
        return {to: given[name] for name, to in names.items() if name in given and to in taken}

    def _from_theory(self, kernel: Any, options: dict[str, Any]) -> Any:
        settings, torus = self.settings, self._torus
        exact = known_exponent(kernel, torus.reward) if torus else None
        theta = _default(settings.theta, _default(exact, 0.0))
        options |= {k: v for k, v in settings.given().items() if k in _PRESET and k != "theta"}
        if torus and self.agent == "skip":
            options["mixing_rate"] = torus.mixing_rate
        if torus and self.agent != "td" and settings.radius is None:
            states, weights = torus.stationary_distribution()
            options["reward_norm"] = np.sqrt(weights @ torus.true_value(states, 0) ** 2) or 1.0
            if settings.preset == "2i":  # the oracle: the norm of the regularised fixed point
                trial = self._class.from_theory(
                    kernel, self.gamma, self.steps, theta, **options | {"radius": 1.0}
                )
                theory = CircleTheory(self.source, kernel, self.gamma)
                options["radius"] = theory.rkhs_norm(theory.fixed_point(trial.regularization))
        return self._class.from_theory(kernel, self.gamma, self.steps, theta, **options)


def refuse_unused(unused: Iterable[set[str]]) -> None:
    """A setting that none of the evaluators reads is a mistake, and is never ignored silently."""
    if names := sorted(set.intersection(*unused)):
        raise ValueError(
            f"{' and '.join(names)} would have no effect with this agent, kernel and env: "
            "leave it out, or choose an agent, kernel or preset that uses it"
        )


def _default(value: Any, default: Any) -> Any:
    return default if value is None else value


def _make_source(settings: Settings) -> Any:
    given = settings.given()
    if settings.dataset is not None:
        if clash := [name for name in given if name.partition(".")[0] in _ENV]:
            raise ValueError(f"a dataset takes the place of env and policy: leave out {clash[0]}")
        data = settings.dataset
        return data if isinstance(data, Transitions) else load_dataset(data)
    arguments = dict(settings.env_args)
    arguments |= {name: given[name] for name in ("reward", "epsilon") if name in given}
    if settings.smoothness is not None:
        if "reward" in arguments:
            raise ValueError("smoothness chooses the reward: give only one of the two")
        arguments["reward"] = SmoothReward(settings.smoothness)
    elif isinstance(settings.reward, str) and ":" in settings.reward:
        arguments["reward"] = resolve(settings.reward)
    if settings.max_episode_steps is not None:
        arguments["max_episode_steps"] = as_count("max_episode_steps", settings.max_episode_steps)
    name = settings.env or "KernelMRP-v0"
    if ":" in name:  # Gymnasium imports the module, which may be in the working folder
        module, _, env_id = name.rpartition(":")
        name = resolve(f"{module}:__name__") + f":{env_id}"
    try:
        return gym.make(name, **arguments)
    except (gym.error.Error, KeyError) as error:
        raise ValueError(f"cannot make the env {name}: {error}") from error


def _make_policy(settings: Settings) -> Any:
    policy = settings.policy
    if isinstance(policy, str | os.PathLike):
        if ":" not in str(policy) or Path(policy).exists() or Path(policy).suffix == ".zip":
            return load_policy(policy, settings.vec_normalize, settings.deterministic)
        policy = resolve(policy)
    if settings.vec_normalize or settings.deterministic:
        raise ValueError("vec_normalize and deterministic are for a saved model: give it as policy")
    return policy
