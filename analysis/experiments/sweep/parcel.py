"""A cell's settings, packed with what another process needs to read them as this one does."""

import contextlib
import dataclasses
import os
import pickle
import sys
from collections.abc import Iterator
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
import gymnasium as gym
from gymnasium.envs.registration import EnvSpec, load_env_creator

from kerneltd.analysis.experiments.settings import CODE_SETTINGS, Settings
from kerneltd.core.plugins import importable, names_code, resolve
from kerneltd.core.references import is_users_file, reachable


@dataclasses.dataclass(frozen=True)
class Parcel:
    """The user's own code travels by value, as it is in memory, and not as it is on disk now."""

    content: bytes
    folder: str
    path: list[str]

    @staticmethod
    def pack(settings: Settings) -> "Parcel":
        with importable(vars(settings).values()):
            given = {name: getattr(settings, name) for name in CODE_SETTINGS}
            code = {name: resolve(value) for name, value in given.items() if names_code(value)}
            if (spec := _users_spec(settings.env)) is not None:
                code["env"] = spec
            content = dataclasses.replace(settings, **code)
            try:
                with _by_value(_users_modules(content)):
                    packed = cloudpickle.dumps(content)
            except Exception:  # Such code can only be imported again.
                packed = cloudpickle.dumps(content)
            return Parcel(packed, os.getcwd(), list(sys.path))

    @contextlib.contextmanager
    def opened(self) -> Iterator[Settings]:
        """On another machine, the folders that are not there are passed over."""
        before = list(sys.path)
        sys.path += [
            folder for folder in self.path if folder not in before and is_users_file(folder)
        ]
        try:
            with contextlib.chdir(self.folder if os.path.isdir(self.folder) else os.curdir):
                yield pickle.loads(self.content)
        finally:
            sys.path[:] = before


def _users_spec(name: Any) -> EnvSpec | None:
    """The registration of an env, which a new process would not have."""
    if not isinstance(name, str):
        return None
    module, _, env_id = name.rpartition(":")
    if module:
        resolve(f"{module}:__name__")
    versions = [spec for key, spec in gym.registry.items() if key.rpartition("-v")[0] == env_id]
    spec = gym.registry.get(env_id) or max(versions, key=lambda spec: spec.version or 0)
    creator: Any = (
        load_env_creator(spec.entry_point)
        if isinstance(spec.entry_point, str)
        else spec.entry_point
    )
    return dataclasses.replace(spec, entry_point=creator)


def _users_modules(settings: Settings) -> set[ModuleType]:
    """The user's own modules in which the code of these settings is defined."""
    code = (x for x in reachable(vars(settings)) if isinstance(x, type | FunctionType))
    modules = (sys.modules.get(x.__module__) for x in code if x.__module__ != "__main__")
    return {m for m in modules if m and is_users_file(getattr(m, "__file__", None))}


@contextlib.contextmanager
def _by_value(modules: set[ModuleType]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for module in modules:
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield
