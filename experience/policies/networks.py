"""Run torch networks without leaving a trace. torch is used only if something else loaded it."""

import contextlib
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from kerneltd.core.references import reachable
from kerneltd.experience.observations import snapshot
from kerneltd.experience.own_values.model_inputs import as_matrix


def is_network(value: Any) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and issubclass(type(value), torch.nn.Module)


def networks_in(code: Any) -> list[Any]:
    """The torch modules that a function or an object refers to."""
    return list(filter(is_network, reachable(code))) if "torch" in sys.modules else []


@contextlib.contextmanager
def evaluation_mode(networks: Iterable[Any]) -> Iterator[None]:
    """Dropout is off and batch statistics are fixed. Each layer then gets its own mode back."""
    layers = [x for network in networks for x in network.modules() if getattr(x, "training", False)]
    for layer in layers:
        layer.training = False
    try:
        yield
    finally:
        for layer in layers:
            layer.training = True


class PrivateGenerator:
    """A context in which torch samples from its own seed, and disturbs nobody else's."""

    def __init__(self, device: Any, seed: int) -> None:
        import torch

        self._where = () if device.type == "cpu" else (device,)
        self._torch = torch.get_device_module(device) if self._where else torch
        self._state = torch.Generator(device).manual_seed(seed).get_state()

    def _swap(self, *exception: object) -> None:
        outside = self._torch.get_rng_state(*self._where)
        self._torch.set_rng_state(self._state, *self._where)
        self._state = outside

    __enter__ = __exit__ = _swap


class Probabilities(np.ndarray):
    """Rows that a network gave as a categorical distribution."""


class Network:
    """Calls a torch module on NumPy observations, and gives NumPy arrays."""

    def __init__(self, module: Any, deterministic: bool, seed: int) -> None:
        self._torch, self._module, self._deterministic = sys.modules["torch"], module, deterministic
        floats = (x for x in module.parameters() if x.is_floating_point())
        self._weights, self._takes_ids = next(floats, self._torch.zeros(0)), False
        self._generator = PrivateGenerator(self._weights.device, seed)

    def __call__(self, observations: np.ndarray) -> Any:
        found = self._run(observations, slice(None))
        is_squeezed = len(observations) == 1 and getattr(found, "shape", (1,))[:1] != (1,)
        return found[None] if is_squeezed else found

    def one_by_one(self, observations: np.ndarray) -> Any:
        """For a module that was written for one observation, as a tensor or else as it comes."""
        try:
            rows = [self._run(observations[[k]], 0) for k in range(len(observations))]
        except Exception:
            rows = [self._result(snapshot(x)) for x in observations]
        return np.stack(rows).view(type(rows[0]))

    def _run(self, observations: np.ndarray, rows: Any) -> Any:
        """Whole numbers are given as floats, or if the module refuses those, as ids."""

        def tensor(values: np.ndarray, as_ids: bool) -> Any:
            if as_ids and values.dtype.kind in "iu":
                return self._torch.tensor(values, device=self._weights.device).long()[rows]
            return self._torch.tensor(as_matrix(values)).to(self._weights)[rows]

        def result(as_ids: bool) -> Any:
            if not isinstance(first := observations[0], Mapping):
                return self._result(tensor(observations, as_ids))
            return self._result(
                {k: tensor(np.array([x[k] for x in observations]), as_ids) for k in first}
            )

        try:
            return result(self._takes_ids)
        except (RuntimeError, TypeError, IndexError):
            with contextlib.suppress(Exception):
                found, self._takes_ids = result(not self._takes_ids), not self._takes_ids
                return found
            raise

    def _result(self, inputs: Any) -> Any:
        distributions = self._torch.distributions
        with self._generator, self._torch.no_grad():
            found = self._module(inputs)
            if isinstance(found, distributions.Categorical):
                return _as_array(found.probs).view(Probabilities)
            if isinstance(found, distributions.Distribution):
                found = _mode(found) if self._deterministic else found.sample()
        return found if isinstance(found, tuple | Mapping) else _as_array(found)


def _mode(distribution: Any) -> Any:
    """A squashed distribution has none of its own, and takes that of its base."""
    if not hasattr(distribution, "transforms"):
        return distribution.mode
    mode = _mode(distribution.base_dist)
    for transform in distribution.transforms:
        mode = transform(mode)
    return mode


def _as_array(found: Any) -> np.ndarray:
    if hasattr(found, "detach"):
        is_half = found.is_floating_point() and found.element_size() < 4
        found = (found.float() if is_half else found).detach().cpu()
    return np.asarray(found)
