"""Show that a wrapper or a subclass leaves an env's behaviour as its author wrote it.

No sample of steps can show that, because a change may touch only a rare reward. So a layer counts
as harmless only if it is a library's recorder or checker, or if its source plainly forwards its
arguments and its result.
"""

import ast
import functools
import inspect
import textwrap
from types import FunctionType
from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorWrapper

from kerneltd.core.references import fallback_on_error
from kerneltd.experience.inspection.adjustments import is_muted
from kerneltd.experience.inspection.layers import chain, is_from_library, is_library_class

_HARMLESS = (
    *("OrderEnforcing", "PassiveEnvChecker", "TimeLimit", "RecordEpisodeStatistics", "RecordVideo"),
    *("RenderCollection", "HumanRendering", "DictInfoToList", "DataCollector", "ActionMasker"),
    *("Monitor", "VecMonitor", "VecCheckNan", "VecVideoRecorder"),
)
_DYNAMICS_METHODS = ("step", "reset")
_SAFE_TO_OVERRIDE = ("render", "close", "metadata", "spec", "render_mode", "_abc_impl")


def altering_layer(env: Any, member: str | None = None) -> str | None:
    """The name of the first layer that may change what is emitted, or None if none can.

    With ``member``, only what came after the code that defines it counts: the wrappers outside its
    owner, and the owner's subclasses.
    """
    for layer in chain(env):
        if member is not None and defines(layer, member):
            return None if has_original_dynamics(layer, member) else type(layer).__name__
        if layer is not chain(env)[-1] and not passes_through(layer):
            return type(layer).__name__
    return None


def defines(layer: Any, member: str) -> bool:
    return member in vars(layer) or hasattr(type(layer), member)


@fallback_on_error(False)
def has_original_dynamics(env: Any, member: str, allow_recording: bool = True) -> bool:
    """Whether the env still behaves as it did for the class that gave it ``member``."""
    if callable(vars(env).get(member)):
        return True  # the user gave this very object its own function
    classes = [kind for kind in type(env).__mro__ if kind not in gym.Wrapper.__mro__]
    definers = (kind for kind in classes if member in vars(kind) or is_library_class(kind))
    definer = next(definers, [kind for kind in classes if hasattr(kind, "step")][-1])
    if any(callable(getattr(definer, name, None)) for name in vars(env)):
        return False
    if definer is classes[0]:
        return True
    methods = (x for kind in definer.__mro__ for x in vars(kind).values() if inspect.isfunction(x))
    state = frozenset(name for method in methods for name in method.__code__.co_names)
    for kind in classes[: classes.index(definer)]:
        for name, value in vars(kind).items():
            if name in _DYNAMICS_METHODS:
                if not (allow_recording and _only_forwards(value, state)):
                    return False
            elif hasattr(definer, name) and name not in _SAFE_TO_OVERRIDE and name[:2] != "__":
                return False
    return True


@fallback_on_error(False)
def passes_through(wrapper: Any) -> bool:
    if any(name in vars(wrapper) for name in _DYNAMICS_METHODS):
        return is_muted(wrapper)
    if is_from_library(wrapper, *_HARMLESS):
        return True
    if is_from_library(wrapper, "FlattenObservation"):
        return bool(wrapper.observation_space == wrapper.env.observation_space)
    if not isinstance(wrapper, gym.Wrapper | VectorWrapper):
        return False
    written = (vars(kind).get(name) for kind in type(wrapper).__mro__ for name in _DYNAMICS_METHODS)
    return all(method is None or _is_harmless(method) for method in written)


def _is_harmless(method: Any) -> bool:
    owner = getattr(method, "__qualname__", "").partition(".")[0]
    if getattr(method, "__module__", "").startswith("gymnasium."):
        return owner in ("Env", "Wrapper", "VectorEnv", "VectorWrapper", *_HARMLESS)
    return _only_forwards(method)


@functools.cache
def _only_forwards(method: Any, state: frozenset[str] = frozenset()) -> bool:
    """Whether a method passes its arguments to the inner env or `super`, and returns the result.

    Otherwise it may only record values: it may not call its own methods, access the inner env
    or the attributes in ``state``, or assign to any but its own attributes, new names and ``info``.
    """
    if not isinstance(method, FunctionType) or hasattr(method, "__wrapped__"):
        return False
    try:
        node: Any = ast.parse(textwrap.dedent(inspect.getsource(method))).body[0]
    except (OSError, SyntaxError):
        return False
    if not isinstance(node, ast.FunctionDef) or not isinstance(last := node.body[-1], ast.Return):
        return False
    callees = f"self.env.{node.name}", f"super().{node.name}"
    calls = [s for s in node.body if isinstance(s, ast.Assign | ast.Return) and _calls(s, callees)]
    if len(calls) != 1:
        return False
    statement: Any = calls[0]
    own = {argument.arg for argument in ast.walk(node.args) if isinstance(argument, ast.arg)}
    given = [*statement.value.args, *(keyword.value for keyword in statement.value.keywords)]
    if sorted(ast.unparse(x).lstrip("*") for x in given) != sorted(own - {"self"}):
        return False
    fixed = own - {"self"}
    if statement is not last:
        target = statement.targets[0]
        if last.value is None or ast.unparse(target) != ast.unparse(last.value):
            return False
        names = [name.id for name in ast.walk(target) if isinstance(name, ast.Name)]
        fixed |= set(names[:-1] or names)  # the last of several is ``info``
    others = [other for other in node.body if other is not statement and other is not last]
    return all(_only_records(other, fixed, state) for other in others)


def _calls(statement: ast.Assign | ast.Return, names: tuple[str, ...]) -> bool:
    call = statement.value
    return isinstance(call, ast.Call) and ast.unparse(call.func) in names


def _only_records(statement: ast.stmt, fixed: set[str], state: frozenset[str]) -> bool:
    attributes = [node for node in ast.walk(statement) if isinstance(node, ast.Attribute)]
    own = [node for node in attributes if ast.unparse(node.value) == "self"]
    if any(node.attr in state | {"env", "unwrapped"} for node in own):
        return False
    for node in ast.walk(statement):
        text = ast.unparse(node) if isinstance(node, ast.expr) else ""
        if isinstance(node, ast.Return) or text == "super":
            return False
        if text == "self" and not any(node is attribute.value for attribute in own):
            return False
        if isinstance(node, ast.Call) and (node.func in own or _root(node.func) in fixed):
            return False
        is_foreign = _root(node) in fixed or (isinstance(node, ast.Attribute) and node not in own)
        if is_foreign and isinstance(getattr(node, "ctx", None), ast.Store | ast.Del):
            return False
    return True


def _root(node: ast.AST) -> str | None:
    while isinstance(node, ast.Attribute | ast.Subscript):
        node = node.value
    return node.id if isinstance(node, ast.Name) else None
