"""The env or the log, and the policy, that some `Settings` name."""

import os
from typing import Any

import gymnasium as gym

from kerneltd.analysis.experiments.log_flags import LOG_SETTINGS, log_arguments
from kerneltd.analysis.experiments.settings import Settings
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


def make_policy(settings: Settings, policy: Any) -> Any:
    if isinstance(policy, str | os.PathLike):
        if not is_import_path(policy):
            return load_policy(policy, settings.vec_normalize, settings.deterministic)
        policy = resolve(policy)
    if settings.vec_normalize or settings.deterministic:
        raise ValueError("vec_normalize and deterministic are for a saved model: give it as policy")
    return policy
