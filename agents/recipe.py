"""What an evaluator is given when a command builds it from settings."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from kerneltd.agents.kernels import KERNELS, Kernel
from kerneltd.agents.kernels.base import KernelLike
from kerneltd.agents.td.presets import scaled_bandwidths
from kerneltd.core.arguments import as_choice, parameters_of
from kerneltd.core.plugins import resolve
from kerneltd.core.types import Floats

# The setting that fills each argument of a kernel, where the two have different names.
_KERNEL_SETTINGS = {"smoothness": "matern_smoothness"}


class SourceFacts(Protocol):
    """What is known of the env, from which an evaluator fills in the settings left out."""

    has_theory: bool
    """Whether the paper's presets apply, and so are the default."""

    @property
    def kernel(self) -> str:
        """The name of the kernel that suits the observations."""

    @property
    def spreads(self) -> Floats:
        """The standard deviation of each column of the observations, or 1 if it is constant."""

    @property
    def features(self) -> Any:
        """A feature map that suits the observations."""

    def facts(self) -> dict[str, Any]:
        """Those of ``dimensions``, ``mixing_rate`` and ``reward_norm`` that are known."""

    def theta(self, kernel: KernelLike) -> float | None:
        """The source exponent of V* under this kernel, if it is known."""

    def fixed_point_norm(self, kernel: KernelLike, gamma: float, regularization: float) -> float:
        """‖V*_λ‖_H. Only a problem that has theory is asked."""


@dataclass
class Recipe:
    """The settings that were given. Those that no evaluator reads are refused, so reads count."""

    given: Mapping[str, Any]
    problem: SourceFacts
    gamma: float
    steps: int
    seed: int
    task_features: Any = None
    task_weights: Any = None
    read: set[str] = field(default_factory=set)
    preset: str | None = None
    """The preset that the evaluator turned out to use."""
    has_scaled_defaults: bool = False
    """Whether it is kernel TD with the defaults for a kernel that is scaled by column."""

    def take(self, *names: str) -> dict[str, Any]:
        """Those of these settings that were given."""
        self.read.update(names)
        return {name: self.given[name] for name in names if name in self.given}

    def arguments_of(self, function: Callable[..., Any], *left_out: str) -> dict[str, Any]:
        """The given settings that have the name of one of the function's arguments."""
        return self.take(*(n for n in parameters_of(function) if n not in left_out))

    def kernel_choice(self) -> Any:
        """The kernel that was given, or the one that its settings imply, or None."""
        implied = {"matern_smoothness": "matern", "bandwidth": "gaussian"}
        default = next((kernel for name, kernel in implied.items() if name in self.given), None)
        return self.take("kernel").get("kernel", default)

    def kernel_arguments(self, kind: type[Kernel]) -> dict[str, Any]:
        settings = {_KERNEL_SETTINGS.get(n, n): n for n in parameters_of(kind)}
        return {settings[name]: resolve(value) for name, value in self.take(*settings).items()}

    def kernel(self, choice: Any) -> Any:
        """One of our kernels by name, a user's by ``module:name``, or the object itself."""
        if not isinstance(choice, str) or ":" in choice:
            return resolve(choice)
        kind = KERNELS[as_choice("kernel", choice, [*KERNELS, "module:function"])]
        return kind(**self.facts_for(kind) | self.kernel_arguments(kind))

    def scaled_kernel(self) -> tuple[Any, bool]:
        """The kernel of a run with no preset, and whether it was scaled by the columns' spreads."""
        choice = self.default_kernel_choice()
        choice = "matern" if choice == "gaussian" and self.kernel_choice() is None else choice
        kernel = self.kernel(choice)
        if choice not in ("matern", "gaussian") or "bandwidth" in self.given:
            return kernel, False
        return replace(kernel, bandwidth=scaled_bandwidths(self.problem.spreads)), True

    def default_kernel_choice(self) -> Any:
        """`kernel_choice`, or else the name of the kernel that suits the features or the env."""
        if (choice := self.kernel_choice()) is not None:
            return choice
        return "linear" if "features" in self.given else self.problem.kernel

    def features(self, needed: bool = True) -> tuple[Any, Any]:
        """The feature map that was given, or the task's, or any that suits, and its weights."""
        if (given := self.take("features").get("features")) is not None:
            return resolve(given), None
        if self.task_features is not None or not needed:
            return self.task_features, self.task_weights
        return self.problem.features, None

    def facts_for(self, function: Callable[..., Any]) -> dict[str, Any]:
        """What the problem knows that has the name of one of the function's arguments."""
        wanted = parameters_of(function)
        return {name: value for name, value in self.problem.facts().items() if name in wanted}
