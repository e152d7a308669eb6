"""Step a ``VecEnv`` under ``VecNormalize`` in the env's own reward units, with fixed statistics.

The user's wrappers are never changed. The chain is rebuilt from shallow clones around the same
envs.
"""

from typing import Any

import numpy as np
from gymnasium import spaces

from kerneltd.core.patching import shallow_clone
from kerneltd.experience.inspection.layers import chain, is_from_library, is_vec_env
from kerneltd.experience.policies.adapters import WithNormalizer
from kerneltd.experience.policies.kinds import is_sb3
from kerneltd.experience.policies.model import ModelPolicy


def in_raw_units(env: Any, policy: Any) -> tuple[Any, Any]:
    """An env with unscaled rewards, and a policy that gets the same inputs on it as on ``env``.

    An outermost ``VecNormalize`` moves to the policy, so observations come raw as well. One beneath
    other wrappers, as in RL Zoo, has to stay, and observations come as the env emits them.
    """
    if not is_vec_env(env) or isinstance(policy, WithNormalizer):
        return env, policy
    stack = chain(env)
    depth = next((i for i, layer in enumerate(stack) if is_vec_env(layer, "VecNormalize")), None)
    if is_sb3(policy):
        own = getattr(policy, "_vec_normalize_env", None)
        policy = ModelPolicy(policy, own if own is not None or depth is None else stack[depth])
    statistics: Any = policy.normalizer if isinstance(policy, ModelPolicy) else None
    if depth is None:
        # Statistics of single frames belong beneath the wrapper that stacks them.
        sizes = [spaces.flatdim(layer.observation_space) for layer in stack]
        size = sizes[0] if statistics is None else spaces.flatdim(statistics.observation_space)
        if size == sizes[0] or size not in sizes:
            return env, policy
        outside, beneath = stack[: sizes.index(size)], stack[sizes.index(size)]
    else:
        outside, beneath = stack[:depth], stack[depth].venv
        if statistics is None:
            statistics = stack[depth]
            if isinstance(policy, ModelPolicy) and is_sb3(policy.model):
                policy = ModelPolicy(policy.model, statistics, policy.deterministic)
    if all(is_from_library(layer, "VecMonitor", "VecCheckNan") for layer in outside):
        return beneath, None if policy is None else WithNormalizer(policy, statistics)
    if statistics.norm_reward and not all(map(is_from_library, outside)):
        raise ValueError(
            f"{type(env).__name__} may change rewards that VecNormalize has scaled, so the env's "
            "own cannot be recovered: set norm_reward = False, or put it inside VecNormalize"
        )
    env = fixed_normalizer(statistics, beneath)
    for wrapper in reversed(outside):
        env = shallow_clone(wrapper, venv=env)
    return env, WithNormalizer(policy, None)


def fixed_normalizer(statistics: Any, env: Any) -> Any:
    """A ``VecNormalize`` that only reads these statistics, and leaves rewards alone."""
    own = {"venv": env, "num_envs": env.num_envs, "returns": np.zeros(env.num_envs)}
    return shallow_clone(statistics, training=False, norm_reward=False, class_attributes={}, **own)
