"""Run torch networks without leaving a trace. torch is used only if something else loaded it."""

import contextlib
import sys
from collections.abc import Iterable, Iterator
from typing import Any

from kerneltd.core.references import reachable


def is_network(value: Any) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and issubclass(type(value), torch.nn.Module)


def networks_in(code: Any) -> list[Any]:
    """The torch modules that a function or an object refers to."""
    return list(filter(is_network, reachable(code))) if "torch" in sys.modules else []


@contextlib.contextmanager
def evaluation_mode(networks: Iterable[Any]) -> Iterator[None]:
    """Dropout is off and batch statistics are fixed. Each layer then gets its own mode back."""
    modes = {layer: layer.training for network in networks for layer in network.modules()}
    for layer in modes:
        layer.training = False
    try:
        yield
    finally:
        for layer, training in modes.items():
            layer.training = training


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
