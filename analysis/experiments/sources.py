"""The env or the log, and the policy, that some `Settings` name."""

import os
from dataclasses import replace
from typing import Any

import gymnasium as gym

from kerneltd.analysis.experiments.log_flags import LOG_SETTINGS, log_arguments
from kerneltd.analysis.experiments.settings import EVALUATOR_SETTINGS, Settings
from kerneltd.core.arguments import as_count
from kerneltd.core.plugins import is_import_path, resolve
from kerneltd.envs.rewards import SmoothReward
from kerneltd.experience.logs.loading import load_dataset
from kerneltd.experience.policies.loading import load_policy
from kerneltd.experience.transitions import log_facts

_ENV_SETTINGS = ("env", "env_args", "smoothness", "epsilon")


def make_source(settings: Settings) -> tuple[Any, dict[str, Any] | None]:
    """Return an env and None, or else a log and the facts of how it was read."""
    if settings.dataset is None:
        return make_env(settings), None
    if clash := [name for name in settings.given() if name.partition(".")[0] in _ENV_SETTINGS]:
        raise ValueError(f"a dataset takes the place of an env: leave out {clash[0]}")
    data = load_dataset(settings.dataset, **log_arguments(settings))
    return data, log_facts(data)


def make_env(settings: Settings) -> Any:
    given = settings.given()
    if clash := [name for name in given if name.partition(".")[0] in LOG_SETTINGS]:
        raise ValueError(f"{clash[0]} describes a log: give a dataset, or leave it out")
    arguments = dict(settings.env_args)
    from_flags: dict[str, Any] = {
        name: given[name] for name in ("reward", "epsilon", "max_episode_steps") if name in given
    }
    if twice := sorted(from_flags.keys() & arguments.keys()):
        raise ValueError(f"{twice[0]} is given both by itself and as an env argument: give it once")
    arguments |= from_flags
    if settings.smoothness is not None:
        if "reward" in arguments:
            raise ValueError("smoothness chooses the reward: give only one of the two")
        arguments["reward"] = SmoothReward(settings.smoothness)
    elif isinstance(settings.reward, str) and ":" in settings.reward:
        arguments["reward"] = resolve(settings.reward)
    if settings.max_episode_steps is not None:
        arguments["max_episode_steps"] = as_count("max_episode_steps", settings.max_episode_steps)
    name = settings.env or "KernelMRP-v0"
    if ":" in name:  # importing the module registers the id
        module, _, name = name.rpartition(":")
        resolve(f"{module}:__name__")
    try:
        return gym.make(name, **arguments)
    except (gym.error.NameNotFound, gym.error.NamespaceNotFound) as error:
        raise ValueError(
            f"cannot make the env {name}: {error} If another package registers it, write "
            f"package:{name}, and for one in your own file, file.py:{name}"
        ) from error
    except (gym.error.Error, KeyError) as error:
        raise ValueError(f"cannot make the env {name}: {error}") from error


def check_task_alone(settings: Settings) -> None:
    """Refuse the settings that a task takes the place of."""
    names = (name.partition(".")[0] for name in settings.given())
    free = {"task", "steps", "curve_points", "agent", *EVALUATOR_SETTINGS}
    if clash := [name for name in names if name not in free]:
        raise ValueError(f"a task fixes {clash[0]}: leave it out, or build a Task of your own")


def make_policies(settings: Settings) -> tuple[Any, Any]:
    """The behavior policy and any target. A model's flags go to each that is a saved model."""
    behavior, target = settings.policy, settings.target_policy
    if target is None:
        return make_policy(settings, behavior), None
    plain = replace(settings, vec_normalize=None, deterministic=False)
    for_behavior = replace(settings, deterministic=False) if _is_saved(behavior) else plain
    is_used = _is_saved(behavior) and not _is_saved(target)
    for_target = replace(settings, vec_normalize=None) if is_used else settings
    return make_policy(for_behavior, behavior), make_policy(for_target, target)


def _is_saved(policy: Any) -> bool:
    return isinstance(policy, str | os.PathLike) and not is_import_path(policy)


def make_policy(settings: Settings, policy: Any) -> Any:
    if _is_saved(policy):
        return load_policy(policy, settings.vec_normalize, settings.deterministic)
    policy = resolve(policy)
    if settings.vec_normalize or settings.deterministic:
        raise ValueError("vec_normalize and deterministic are for a saved model: give it as policy")
    return policy
