"""A cell's settings, packed with what another process needs to read them as this one does."""

import contextlib
import copy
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
from kerneltd.core.plugins import importable, is_import_path, resolve
from kerneltd.core.references import is_users_file, reachable


@dataclasses.dataclass(frozen=True)
class Parcel:
    """Pickled settings. The user's code is pickled by value, since its file may have changed."""

    content: bytes
    folder: str
    path: list[str]

    @staticmethod
    def pack(settings: Settings) -> "Parcel":
        with importable(vars(settings).values()):
            given = {name: getattr(settings, name) for name in CODE_SETTINGS}
            code = {name: resolve(value) for name, value in given.items() if is_import_path(value)}
            if isinstance(settings.env, str) and ":" in settings.env:
                module, _, code["env"] = settings.env.rpartition(":")
                resolve(f"{module}:__name__")
            content = dataclasses.replace(settings, **code), _registry()
            try:
                with _pickled_by_value(_users_modules(vars(content[0]), *content[1])):
                    packed = cloudpickle.dumps(content)
            except Exception:  # Code that cannot be pickled by value is imported by the worker.
                packed = cloudpickle.dumps((content[0], list(filter(_is_picklable, content[1]))))
            return Parcel(packed, os.getcwd(), list(sys.path))

    @contextlib.contextmanager
    def opened(self) -> Iterator[Settings]:
        """Unpickle the settings in the sender's folder, import path and Gymnasium registry."""
        before, registry = list(sys.path), dict(gym.registry)
        sys.path += [
            folder for folder in self.path if folder not in before and is_users_file(folder)
        ]
        try:
            with contextlib.chdir(self.folder if os.path.isdir(self.folder) else os.curdir):
                settings, specs = pickle.loads(self.content)
                gym.registry.update({spec.id: spec for spec in specs})
                yield settings
        finally:
            sys.path[:] = before
            gym.registry.clear()
            gym.registry.update(registry)


def _registry() -> list[EnvSpec]:
    """Every env spec, to send to a new process. A user's spec holds its class, not a name."""
    specs = []
    for spec in gym.registry.values():
        name = spec.entry_point.partition(":")[0] if isinstance(spec.entry_point, str) else ""
        if name == "__main__" or is_users_file(getattr(sys.modules.get(name), "__file__", None)):
            with contextlib.suppress(AttributeError):
                creator: Any = load_env_creator(str(spec.entry_point))
                spec = copy.copy(spec)
                spec.entry_point = creator
        specs.append(spec)
    return specs


def _is_picklable(spec: EnvSpec) -> bool:
    try:
        return bool(cloudpickle.dumps(spec))
    except Exception:
        return False


def _users_modules(*roots: Any) -> set[ModuleType]:
    """The user's own modules that this code is defined in, or refers to."""
    found = [x for x in reachable(*roots) if issubclass(type(x), type | FunctionType | ModuleType)]
    names = {x.__name__ if isinstance(x, ModuleType) else x.__module__ for x in found}
    modules = map(sys.modules.get, names - {"__main__"})
    return {m for m in modules if m and is_users_file(getattr(m, "__file__", None))}


@contextlib.contextmanager
def _pickled_by_value(modules: set[ModuleType]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for module in modules:
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield
