"""The file format of saved agents, which docs/saving.md describes."""

from __future__ import annotations

import dataclasses
import json
import warnings
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from kerneltd.agents.baselines.features import TileCoding
from kerneltd.agents.kernels import KERNELS
from kerneltd.agents.saving.state import Reader
from kerneltd.agents.td.schedules import SCHEDULES
from kerneltd.core.arguments import as_count
from kerneltd.core.files import atomic_write, read_arrays
from kerneltd.core.limits import MAX_BYTES
from kerneltd.core.types import PathLike
from kerneltd.experience.schema import schema_from, schema_to_json

FORMAT, VERSION = "kerneltd-agent", 2

# A file can name only these classes. The keys are also the names on the command line.
EVALUATORS = {
    "td": ("td.evaluators", "KernelTD"),
    "projected": ("td.evaluators", "ProjectedKernelTD"),
    "skip": ("td.evaluators", "SkipKernelTD"),
    "auto": ("auto.evaluator", "AutoKernelTD"),
    "lstd": ("lstd.evaluator", "KernelLSTD"),
    "mc": ("lstd.monte_carlo", "KernelMonteCarlo"),
    "lstdq": ("lstdq.evaluator", "KernelLSTDQ"),
    "linear-td": ("baselines.linear_td", "LinearTD"),
    "true-online-td": ("baselines.true_online_td", "TrueOnlineTD"),
    "gtd2": ("baselines.gtd2", "GTD2"),
    "tdc": ("baselines.tdc", "TDC"),
    "tdrc": ("baselines.tdrc", "TDRC"),
    "emphatic-td": ("baselines.emphatic_td", "EmphaticTD"),
    "linear-lstd": ("baselines.lstd", "LSTD"),
    "gptd": ("baselines.gptd", "GPTD"),
    "neural-td": ("baselines.neural_td", "NeuralTD"),
}
_VALUES = KERNELS | SCHEDULES | {"tiles": TileCoding}
_USERS_CODE = {"type": "callable"}


def evaluator_class(name: str) -> Any:
    module, attribute = EVALUATORS[name]
    return getattr(import_module(f"kerneltd.agents.{module}"), attribute)


def name_of(kind: object) -> str | None:
    """The name of one of our classes, or None for anything else."""
    # Only a class of the same name is imported, so that saving a TD run does not load LSTD.
    alike = [name for name, own in EVALUATORS.items() if own[1] == getattr(kind, "__name__", None)]
    return next((name for name in alike if kind is evaluator_class(name)), None)


def write_agent(agent: Any, path: PathLike, extra: Any = None) -> None:
    """Save one of our evaluators. ``extra`` is any JSON, which `SavedAgent` gives back."""
    if (kind := name_of(type(agent))) is None:
        raise TypeError(f"save stores only kerneltd's own classes: pickle a {type(agent).__name__}")
    header = {
        "format": FORMAT,
        "version": VERSION,
        "evaluator": kind,
        "settings": {
            name: _USERS_CODE if name == "policy" else _encode(value)
            for name, value in agent.settings().items()
        },
        "steps": agent.steps,
        "width": agent._width,
        "keys": agent._keys if agent._width else (),
        "schema": agent.schema and schema_to_json(agent.schema),
        "extra": extra,
    }
    arrays = {"header": np.array(json.dumps(header)), **agent._state()}
    if sum(array.nbytes + 256 for array in arrays.values()) > MAX_BYTES:
        raise ValueError(
            f"this evaluator is larger than the {MAX_BYTES // 2**30} GiB limit of a saved file: "
            "bound its memory with rank=..."
        )
    with atomic_write(Path(path)) as file:
        np.savez(file, **arrays)


def load(path: PathLike, **supplied: Callable[..., object]) -> Any:
    """Open an evaluator that its ``save`` method wrote. Nothing in the file is executed.

    Args:
        path: the ``.npz`` file, or a run's ``checkpoint.npz``.
        **supplied: a file holds no code, so each policy or function of your own has to be
            passed again under its name, as in ``load(path, kernel=my_kernel)``.

    Returns:
        An evaluator of the class that was saved, ready to predict or to learn on.

    Raises:
        ValueError: if the file is damaged, foreign or too new, or a function is missing.
        TypeError: if something is supplied that the file does not need.

    Example:
        >>> import kerneltd as ktd
        >>> ktd.KernelLSTD(gamma=0.9).save("agent.npz")
        >>> ktd.load("agent.npz")
        KernelLSTD(gamma=0.9, rank=800, capacity=5000000)
    """
    return SavedAgent(path).build(supplied)


class SavedAgent:
    """A file that has been read. ``needed`` names the settings that must be supplied again."""

    def __init__(self, path: PathLike) -> None:
        self._path, self._arrays = path, read_arrays(Path(path))
        try:
            header = self._header = json.loads(self._arrays["header"].item())
            version = as_count("version", header["version"]) if header["format"] == FORMAT else 0
            self._settings = dict(header["settings"]) if 0 < version <= VERSION else {}
        except (KeyError, TypeError, ValueError, RecursionError):
            version = 0
        if not version:
            raise ValueError(f"{path} is not a kerneltd agent: open a file that save wrote")
        if version > VERSION:
            raise ValueError(
                f"{path} has the newer format version {version}, and this release reads up to "
                f"{VERSION}: upgrade kerneltd"
            )
        self.extra = header.get("extra")
        self.needed = [name for name, value in self._settings.items() if value == _USERS_CODE]

    def build(self, supplied: dict[str, Any]) -> Any:
        path, header = self._path, self._header
        if missing := [name for name in self.needed if name not in supplied]:
            call = ", ".join(f"{name}=..." for name in self.needed)
            raise ValueError(
                f"{path} was saved with your own {' and '.join(missing)}, which a file cannot "
                f"hold: supply the same again with load(path, {call})"
            )
        if unexpected := [name for name in supplied if name not in self.needed]:
            raise TypeError(f"{path} needs no {' or '.join(unexpected)} supplied: leave it out")
        try:
            stored = {k: _decode(v) for k, v in self._settings.items() if k not in supplied}
            with warnings.catch_warnings(action="ignore"):  # they were given when it was built
                agent = evaluator_class(header["evaluator"])(**stored, **supplied)
            agent.steps = as_count("steps", header["steps"], 0)
            if header["width"] is not None:
                width = as_count("width", header["width"])
                agent._check_width(width)
                agent._width, agent._keys = width, tuple(map(str, header.get("keys", ())))
            agent._schema = schema_from(header.get("schema"))
            agent._restore(Reader(self._arrays))
        except (KeyError, TypeError, ValueError) as error:
            remedy = "supply what it was saved with" if supplied else "copy or save it again"
            raise ValueError(f"{path} is damaged or does not fit ({error}): {remedy}") from error
        return agent


def _encode(value: Any) -> Any:
    if not callable(value):
        return value
    for name, kind in _VALUES.items():
        if type(value) is kind:
            fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}  # type: ignore[arg-type]
            if not any(map(callable, fields.values())):
                return {"type": name, **fields}
    return _USERS_CODE


def _decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return _VALUES[value["type"]](**{key: item for key, item in value.items() if key != "type"})
