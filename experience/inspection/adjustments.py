"""Changes to a user's env that last for one block, and are then undone."""

import contextlib
import copy
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import gymnasium as gym
import numpy as np

from kerneltd.core.patching import patched
from kerneltd.experience.inspection.hosting import ask_members, on_members
from kerneltd.experience.inspection.layers import (
    chain,
    has_workers,
    inner,
    is_from_library,
    layers,
    limit_attribute,
)

SCORE, SCORE_IS_FINAL = "kerneltd_score", "kerneltd_score_is_final"
"""The keys in ``info`` for what a bypassed monitor would have counted."""
_FILE_WRITERS = ("Monitor", "RecordVideo", "DataCollector", "VecMonitor", "VecVideoRecorder")


def frozen_normalizers(env: Any) -> AbstractContextManager[None]:
    """A context in which Gymnasium's normalising wrappers do not update their statistics."""
    return _adjusted(env, _freeze)


def unrecorded(env: Any) -> AbstractContextManager[None]:
    """A context in which monitors and recorders are bypassed, so our steps are not recorded."""
    return _adjusted(env, _mute)


def extended_time_limit(env: Any, steps: int) -> AbstractContextManager[None]:
    """A context in which every time limit is ``steps`` longer."""
    return _adjusted(env, _lengthen, steps)


def unscaled_rewards(env: Any) -> AbstractContextManager[None]:
    """A context in which rewards bypass ``NormalizeReward``, and any clipping of its output."""
    return _adjusted(env, _unscale)


def unshared(env: Any) -> AbstractContextManager[Any]:
    """A context in which final observations are copied, as a reset may overwrite their arrays."""
    return on_members(env, _copying_final_observation)


def _copying_final_observation(member: Any) -> AbstractContextManager[None]:
    step = member.step

    def copying(action: Any) -> Any:
        observation, *rest = step(action)
        return copy.deepcopy(observation) if rest[1] or rest[2] else observation, *rest

    return patched(member, step=copying)


def writes_files(layer: Any) -> bool:
    return is_from_library(layer, *_FILE_WRITERS)


def has_learning_normalizers(env: Any) -> bool:
    """Whether one of Gymnasium's normalising wrappers is updating its statistics."""
    in_workers = ask_members(env, has_learning_normalizers) if has_workers(env) else []
    return any([*in_workers, *(vars(w).get("_update_running_mean") for w in layers(env))])


def has_blank_normalizers(env: Any) -> bool:
    """Whether a wrapper normalises observations by the statistics of no more than one."""
    in_workers = ask_members(env, has_blank_normalizers) if has_workers(env) else []
    return any([*in_workers, *map(is_blank_normalizer, layers(env))])


def is_blank_normalizer(layer: Any) -> bool:
    own = getattr(layer, "__dict__", {})
    statistics = own.get("obs_rms") if own.get("norm_obs", True) else None
    parts = statistics.values() if isinstance(statistics, dict) else [statistics]
    return any(getattr(x, "count", np.inf) < getattr(layer, "num_envs", 1) + 1 for x in parts)


def reward_scales(env: Any) -> list[float]:
    """What each of Gymnasium's ``NormalizeReward`` wrappers now divides the rewards by."""
    in_workers = ask_members(env, reward_scales) if has_workers(env) else []
    scaling = (w for w in layers(env) if _scales_rewards(w) and not is_muted(w))
    here = [float(np.sqrt(w.return_rms.var + w.epsilon).item()) for w in scaling]
    return here + [scale for scales in in_workers for scale in scales]


@contextlib.contextmanager
def with_statistics(env: Any, statistics: list[dict[str, Any]]) -> Iterator[None]:
    """Temporarily give the env's normalising wrappers the statistics from `statistics_of`."""
    with contextlib.ExitStack() as stack:
        for layer in filter(_is_normalizer, layers(env)):
            for values in statistics:
                if values.keys() <= vars(layer).keys():
                    stack.enter_context(patched(layer, **values))
        yield


def statistics_of(env: Any) -> list[dict[str, Any]]:
    wrappers = filter(_is_normalizer, chain(env))
    return [{k: v for k, v in vars(w).items() if k.endswith("_rms")} for w in wrappers]


Change = Callable[..., dict[str, Any]]


@contextlib.contextmanager
def _adjusted(env: Any, change: Change, *arguments: Any) -> Iterator[None]:
    """Patch each layer with the attributes that ``change(layer, outside, *arguments)`` returns."""
    with contextlib.ExitStack() as stack:
        if has_workers(env):
            stack.enter_context(on_members(env, _adjusted, change, *arguments))
        found = list(layers(env))
        for depth, layer in enumerate(found):
            if values := change(layer, found[:depth], *arguments):
                stack.enter_context(patched(layer, **values))
        yield


def _is_normalizer(layer: Any) -> bool:
    return "_update_running_mean" in vars(layer)


def _scales_rewards(layer: Any) -> bool:
    return _is_normalizer(layer) and "return_rms" in vars(layer)


def _unscale(layer: Any, outside: list[Any]) -> dict[str, Any]:
    clips = is_from_library(layer, "TransformReward", "ClipReward")
    skipped = _scales_rewards(layer) or (clips and any(map(_scales_rewards, chain(layer))))
    return _bypass(layer) if skipped else {}


def _freeze(layer: Any, outside: list[Any]) -> dict[str, Any]:
    if not _is_normalizer(layer):
        return {}
    sums = vars(layer).keys() & {"discounted_reward", "accumulated_reward"}
    return {"_update_running_mean": False} | {name: copy.copy(vars(layer)[name]) for name in sums}


def _mute(layer: Any, outside: list[Any]) -> dict[str, Any]:
    # Statistics go into ``info``, where a user's wrapper further out may be reading them.
    unread = is_from_library(layer, "RecordEpisodeStatistics") and all(
        map(is_from_library, outside)
    )
    if not (unread or writes_files(layer)):
        return {}
    if isinstance(layer, gym.Env) and is_from_library(layer, "Monitor", "RecordEpisodeStatistics"):
        total = [0.0]
        return {name: _Scorer(layer, name, total) for name in ("step", "reset")}
    return _bypass(layer)


def _bypass(layer: Any) -> dict[str, Any]:
    stepping = "step_wait" if hasattr(type(layer), "step_wait") else "step"
    return {name: _Forwarder(layer, name) for name in (stepping, "reset")}


class _Forwarder:
    """Forwards a wrapper's method to the inner env. Unlike a closure, it survives a deep copy."""

    def __init__(self, wrapper: Any, name: str) -> None:
        self._wrapper, self._name = wrapper, name

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return getattr(inner(self._wrapper), self._name)(*arguments, **options)


class _Scorer(_Forwarder):
    """Stands in for a monitor. It records nothing, but puts the score so far in ``info``."""

    def __init__(self, wrapper: Any, name: str, total: list[float]) -> None:
        super().__init__(wrapper, name)
        self._total = total

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        result = super().__call__(*arguments, **options)
        if self._name == "reset":
            self._total[0] = 0.0
            return result
        self._total[0] += float(np.sum(result[1]))
        score = {SCORE: self._total[0], SCORE_IS_FINAL: bool(result[2] or result[3])}
        return *result[:4], {**result[4], **score}


def is_muted(layer: Any) -> bool:
    return isinstance(vars(layer).get("reset"), _Forwarder)


def _lengthen(layer: Any, outside: list[Any], steps: int) -> dict[str, Any]:
    name = limit_attribute(layer)
    return {name: vars(layer)[name] + steps} if name else {}
