"""Run our code on each member (sub-env) of a vector env, even in a worker process.

Vector envs can only call a member's methods by name. So a `_Dispatcher` is attached to each
member for a while: a callable attribute that holds an object of ours and forwards calls to it.
"""

import contextlib
import functools
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv

from kerneltd.experience.inspection.layers import chain, has_workers, local_members

Host = Callable[..., AbstractContextManager[Any]]


@contextlib.contextmanager
def on_members(
    env: Any, host: Host, *arguments: Any, count: int | None = None
) -> Iterator[list[Any]]:
    """Enter ``host(member, *arguments)`` for each member, or the first ``count``.

    This gives what each one yields. For a member in a worker, that is a proxy whose methods run
    there. A single env is its own only member, and a native vector env has none.
    """
    with contextlib.ExitStack() as stack:
        if has_workers(env):
            workers = _Workers(chain(env)[-1])
            stack.callback(workers.leave)
            yield workers.enter(host, arguments, count)
        else:
            members = [env] if isinstance(env, gym.Env) else local_members(env)
            yield [stack.enter_context(host(member, *arguments)) for member in members[:count]]


def ask_members(
    env: Any, function: Callable[..., Any], *arguments: Any, count: int | None = None
) -> list[Any]:
    """``function(member, *arguments)`` for each member. In a worker all of it has to pickle."""
    with on_members(env, _bind, function, count=count) as members:
        return [member.ask(*arguments) for member in members]


def remove_dispatchers(clone: Any) -> None:
    """Remove the dispatchers from a copy of a member."""
    for layer in chain(clone):
        for name in [name for name, value in vars(layer).items() if type(value) is _Dispatcher]:
            delattr(layer, name)


class _BoundCall:
    def __init__(self, function: Callable[..., Any], member: Any) -> None:
        self.ask = functools.partial(function, member)


def _bind(member: Any, function: Callable[..., Any]) -> AbstractContextManager[_BoundCall]:
    return contextlib.nullcontext(_BoundCall(function, member))


class _Workers:
    def __init__(self, vector: Any) -> None:
        self._vector, self._name = vector, f"kerneltd_guest_{uuid.uuid4().hex}"
        dispatchers = [_Dispatcher(self._name, index) for index in range(vector.num_envs)]
        if isinstance(vector, AsyncVectorEnv):
            vector.set_attr(self._name, dispatchers)
        else:
            for index, dispatcher in enumerate(dispatchers):
                vector.set_attr(self._name, dispatcher, index)

    def enter(self, host: Host, arguments: tuple[Any, ...], count: int | None) -> list["_Proxy"]:
        indices = range(self._vector.num_envs)[:count]
        for index in indices:
            self.call(index, "__enter__", host, *arguments)
        return [_Proxy(self, index) for index in indices]

    def leave(self) -> None:
        for index in range(self._vector.num_envs):
            self.call(index, "__exit__")
        if isinstance(self._vector, AsyncVectorEnv):
            self._vector.call("__delattr__", self._name)
        else:
            self._vector.env_method("__delattr__", self._name)

    def call(self, index: int, method: str, *arguments: Any) -> Any:
        if isinstance(self._vector, AsyncVectorEnv):
            answer = self._vector.call(self._name, index, method, arguments)[index]
        else:
            (answer,) = self._vector.env_method(self._name, index, method, arguments, indices=index)
        result, error = pickle.loads(answer)
        if error is not None:
            raise error
        return result


class _Proxy:
    def __init__(self, workers: _Workers, index: int) -> None:
        self._workers, self._index = workers, index

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return functools.partial(self._workers.call, self._index, method)


class _Dispatcher:
    """Runs a call in a worker. It returns any error, because raising would end the worker."""

    __slots__ = "_index", "_name", "_stack", "_target"  # so that searches of the env stop here

    def __init__(self, name: str, index: int) -> None:
        self._name, self._index, self._stack = name, index, contextlib.ExitStack()

    def __deepcopy__(self, memo: Any) -> "_Dispatcher":
        return self

    def __call__(self, index: int, method: str, arguments: tuple[Any, ...]) -> bytes:
        try:
            result = None
            if index != self._index:
                pass
            elif method == "__enter__":
                # An instance attribute is not passed its env, so find it in the caller's frame.
                caller_locals = sys._getframe(1).f_locals.values()
                member = next(
                    x for x in caller_locals if getattr(x, "__dict__", {}).get(self._name) is self
                )
                self._target = self._stack.enter_context(arguments[0](member, *arguments[1:]))
            elif method == "__exit__":
                self._stack.close()
            else:
                result = getattr(self._target, method)(*arguments)
            return pickle.dumps((result, None))
        except Exception as error:
            kind = type(error) if type(error).__module__.startswith("kerneltd") else ValueError
            text = str(error) if isinstance(error, ValueError) else f"in a worker: {error!r}"
            return pickle.dumps((None, kind(text)))
