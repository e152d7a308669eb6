"""Copies of an env that keep every edit and share nothing with it, or an error that says why not.

`copy.deepcopy` does neither. It rebuilds MuJoCo and Box2D envs from their constructor's arguments,
and it leaves closures reading the original.
"""

import copy
import functools
import io
import pickle
import sys
from typing import Any

import cloudpickle
import gymnasium as gym

from kerneltd.core.references import UNKNOWN, reachable
from kerneltd.experience.inspection.adjustments import writes_files
from kerneltd.experience.inspection.hosting import ask_members, remove_dispatchers
from kerneltd.experience.inspection.layers import has_workers, inner, layers, local_members
from kerneltd.experience.inspection.passthrough import altering_layer

_READ_ONLY = ("spec", "_cached_spec", "_saved_kwargs", "P", "class_attributes")


class CopyError(ValueError):
    """The env cannot be copied faithfully."""


class _Placeholder:
    """Marks an attribute of a copy that is to come from a new instance."""


def copy_env(env: Any, leave_out: bool = False) -> tuple[Any, list[Any]]:
    """A copy, attribute by attribute and without its recorders, and every object made for it.

    With ``leave_out``, a part that cannot be copied, such as a Box2D world, is only marked,
    provided that its settings are those of a new instance.
    """
    memo: dict[int, Any] = {}
    kept = []
    for layer in reversed(list(layers(env))):
        if writes_files(layer):
            memo[id(layer)] = memo[id(inner(layer))]
        else:
            memo[id(layer)] = object.__new__(type(layer))
            kept.append(layer)
    for layer in kept:
        fresh = functools.cache(functools.partial(_new_instance, layer))
        for name, value in vars(layer).items():
            before = dict(memo) if leave_out else memo
            try:
                duplicate = value if name in _READ_ONLY else copy.deepcopy(value, memo)
            except Exception as error:
                where = f"{type(layer).__name__}.{name}"
                if not leave_out or fresh() is None:
                    raise CopyError(f"{where} cannot be copied ({error})") from None
                new = getattr(fresh(), name, None)
                if type(new) is type(value) and _settings(new) != _settings(value):
                    raise CopyError(f"{where} has been edited, and cannot be copied") from None
                duplicate, memo = _Placeholder(), before
            vars(memo[id(layer)])[name] = duplicate
    return memo[id(env)], list(memo.values())


def check_detached(clone: Any, env: Any) -> None:
    """Refuse a copy that still reads the original, as it does through a closure."""
    originals = {id(layer) for layer in layers(env)}
    for layer in reversed(list(layers(clone))):
        parts = (value for name, value in vars(layer).items() if name not in _READ_ONLY)
        found = set(map(id, reachable(*parts, type(layer))))
        if found & originals:
            raise CopyError(f"code in {type(layer).__name__} refers to the original env")
        if id(UNKNOWN) in found:
            raise CopyError(f"part of {type(layer).__name__} cannot be looked into")


def copy_of_member(vector: Any) -> gym.Env[Any, Any]:
    """A copy of a vector env's first member, wherever it lives. Reset it before stepping it."""
    if has_workers(vector):
        clone = _Unpickler(io.BytesIO(ask_members(vector, _pickled_copy, count=1)[0])).load()
    elif members := local_members(vector):
        clone = _detached_copy(members[0])
    else:
        raise CopyError(f"{type(vector).__name__} has no members to copy")
    return _completed(clone)


def private_copy(env: Any) -> Any:
    """A copy of any env, or of one member if they live in workers. Reset it before stepping."""
    if not has_workers(env):
        return _completed(_detached_copy(env))
    if suspect := altering_layer(env):
        raise CopyError(f"{suspect} wraps envs that live in other processes")
    return copy_of_member(env)


def _completed(clone: Any) -> Any:
    """The copy with new parts in place of those that were left out. It opens no window."""
    for layer in layers(clone):
        if vars(layer).get("render_mode") == "human":
            layer.render_mode = None
        if missing := [name for name, value in vars(layer).items() if type(value) is _Placeholder]:
            fresh = _new_instance(layer)
            vars(layer).update({name: getattr(fresh, name, None) for name in missing})
    return clone


def _detached_copy(env: Any) -> Any:
    clone = copy_env(env, leave_out=True)[0]
    check_detached(clone, env)
    return clone


def _pickled_copy(env: gym.Env[Any, Any]) -> bytes:
    clone, file = _detached_copy(env), io.BytesIO()
    remove_dispatchers(clone)
    try:
        _Pickler(file).dump(clone)
    except Exception as error:
        raise CopyError(f"it cannot be sent from its worker process ({error})") from None
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    """Pickles envs by attribute, and a script's classes by name so as not to redefine them."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, gym.Env):
            return object.__new__, (type(value),), vars(value), None, None, _fill
        return super().reducer_override(value)

    def persistent_id(self, value: Any) -> str | None:
        in_script = isinstance(value, type) and value.__module__ in ("__main__", "__mp_main__")
        return value.__qualname__ if in_script and "<" not in value.__qualname__ else None


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, name: str) -> Any:
        return functools.reduce(getattr, name.split("."), sys.modules["__main__"])


def _fill(env: Any, attributes: dict[str, Any]) -> None:
    vars(env).update(attributes)


def _new_instance(layer: Any) -> Any:
    """A deep copy made by the class's own logic, or None for a wrapper or if copying fails."""
    try:
        return None if isinstance(layer, gym.Wrapper) else copy.deepcopy(layer)
    except Exception:
        return None


def _settings(part: Any) -> dict[str, Any]:
    """The flags, real numbers and short vectors of an object of a foreign library."""
    found = {}
    for name in dir(part):
        value = getattr(part, name, None) if name[0].islower() else None
        value = getattr(value, "tuple", value)
        if isinstance(value, bool | float | tuple):
            found[name] = value
    return found
