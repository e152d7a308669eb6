"""The paper's three evaluators: plain, projected and τ-skip kernel TD."""

import math
import warnings
from typing import Any, Self

from kerneltd.agents.kernels.base import KernelLike
from kerneltd.agents.kernels.custom import as_kernel
from kerneltd.agents.recipe import Recipe
from kerneltd.agents.td import presets
from kerneltd.agents.td.online import OnlineTD
from kerneltd.agents.td.schedules import Schedule, value_at
from kerneltd.core.arguments import as_choice, as_count, as_number, as_positive


class KernelTD(OnlineTD):
    """Regularised kernel TD: V ← (1 − ρλ)·V + ρ·δ·K(x, ·), from V = 0.

    Args:
        kernel: one of ours, a scikit-learn kernel, or a function k(X, Y) giving the Gram matrix.
        gamma: the discount γ, in [0, 1].
        regularization: λ, a number or a function of the update's number, counted from 1.
        step_size: ρ, likewise.
        averaging: what `predict` returns: "exponential" (decay 1 − ρλ), "last", "tail" or "polyak".
        trace_decay: the λ of TD(λ). Traces accumulate, and end with the trajectory.
        rank: the number of features, for bounded memory. Without it the run is exact.
        approximation: with a rank, "cholesky" (the default), "nystrom" or "fourier".
        seed: for the random Fourier features.
    """

    def __init__(
        self,
        kernel: KernelLike,
        gamma: float,
        regularization: Schedule = 0.0,
        step_size: Schedule = 0.1,
        averaging: str = "exponential",
        *,
        trace_decay: float = 0.0,
        rank: int | None = None,
        approximation: str | None = None,
        seed: int = 0,
    ) -> None:
        self.trace_decay = as_number("trace_decay", trace_decay, 0, 1)
        super().__init__(
            kernel, gamma, regularization, step_size, averaging, rank, approximation, seed
        )

    @classmethod
    def from_theory(
        cls,
        kernel: KernelLike,
        gamma: float,
        steps: int | None = None,
        theta: float | None = None,
        *,
        preset: str = "1b",
        regularization_scale: float = 1.0,
        **options: Any,
    ) -> Self:
        """The paper's settings for a budget of ``steps`` and a source exponent θ in [−1, 1].

        ``preset`` is "1a", "1b" or "1c" for Theorem 1, "finite" for a finite-dimensional RKHS
        (no θ needed), or "anytime" (no budget needed). ``regularization_scale`` is λ₀. Other
        arguments go to the constructor, and override the preset's.
        """
        as_choice("preset", preset, presets.PLAIN_PRESETS)
        bound = as_kernel(kernel).bound
        settings = presets.preset_settings(preset, steps, theta, regularization_scale, bound)
        return cls(kernel, gamma, **settings | options)

    @classmethod
    def _from_preset(cls, recipe: Recipe, kernel: KernelLike, options: dict[str, Any]) -> Self:
        recipe.preset = options.get("preset", "1b")
        return cls.from_theory(kernel, recipe.gamma, recipe.steps, **options)


class ProjectedKernelTD(OnlineTD):
    """Kernel TD that scales V back to the RKHS ball of ``radius`` B after each update.

    The other arguments are those of `KernelTD`. As in Theorem 2, the exponential average has
    decay 1 − 2ρλ, or zero if that is negative.
    """

    _forgetting = 2.0

    def __init__(
        self,
        kernel: KernelLike,
        gamma: float,
        regularization: Schedule = 0.0,
        step_size: Schedule = 0.1,
        averaging: str = "exponential",
        *,
        radius: float,
        rank: int | None = None,
        approximation: str | None = None,
        seed: int = 0,
    ) -> None:
        self.radius = as_positive("radius", radius)
        super().__init__(
            kernel, gamma, regularization, step_size, averaging, rank, approximation, seed
        )

    @classmethod
    def from_theory(
        cls,
        kernel: KernelLike,
        gamma: float,
        steps: int,
        theta: float,
        *,
        radius: float | None = None,
        reward_norm: float = 1.0,
        preset: str | None = None,
        regularization_scale: float = 1.0,
        **options: Any,
    ) -> Self:
        """Theorem 2(i) if a radius is given, and otherwise Theorem 2(ii).

        There B = √M·‖r‖/λ. ``reward_norm`` is ‖r‖ in L²(p), or a bound on it: the default suits
        rewards in [−1, 1]. ``preset``, "2i" or "2ii", picks the schedule whatever the radius.
        """
        preset = preset or ("2ii" if radius is None else "2i")
        as_choice("preset", preset, presets.PROJECTED_PRESETS)
        settings = presets.preset_settings(preset, steps, theta, regularization_scale)
        if radius is None:
            bound = as_kernel(kernel).bound
            if preset == "2i" or bound is None:
                raise ValueError("Theorem 2(i), and a kernel with no known bound, need radius=...")
            norm = as_positive("reward_norm", reward_norm)
            radius = math.sqrt(bound) * norm / settings["regularization"]
        return cls(kernel, gamma, radius=radius, **settings | options)

    @classmethod
    def _from_preset(cls, recipe: Recipe, kernel: KernelLike, options: dict[str, Any]) -> Self:
        problem, given = recipe.problem, options.get("radius")
        recipe.preset = options.get("preset") or ("2ii" if given is None else "2i")
        for function in (ProjectedKernelTD.from_theory, cls.from_theory):
            options |= recipe.facts_for(function)
        if problem.has_theory and given is None and recipe.preset == "2i":
            with warnings.catch_warnings(action="ignore"):  # the real one warns
                trial = cls.from_theory(kernel, recipe.gamma, recipe.steps, radius=1.0, **options)
            lam = value_at("regularization", trial.regularization, 1)
            options["radius"] = problem.fixed_point_norm(kernel, recipe.gamma, lam)
        return cls.from_theory(kernel, recipe.gamma, recipe.steps, **options)


class SkipKernelTD(ProjectedKernelTD):
    """Projected kernel TD on transitions τ, 2τ, 3τ, …, where τ is ``skip``.

    Schedules and averages count updates, not transitions.
    """

    def __init__(
        self,
        kernel: KernelLike,
        gamma: float,
        regularization: Schedule = 0.0,
        step_size: Schedule = 0.1,
        averaging: str = "exponential",
        *,
        radius: float,
        skip: int,
        rank: int | None = None,
        approximation: str | None = None,
        seed: int = 0,
    ) -> None:
        self.skip = as_count("skip", skip)
        shared = kernel, gamma, regularization, step_size, averaging
        super().__init__(*shared, radius=radius, rank=rank, approximation=approximation, seed=seed)

    @classmethod
    def from_theory(
        cls,
        kernel: KernelLike,
        gamma: float,
        steps: int,
        theta: float,
        *,
        mixing_rate: float = 0.2,
        **options: Any,
    ) -> Self:
        """Theorem 2's settings, with the corollary's τ for the chain's ``mixing_rate`` μ.

        The default μ is that of the default ``KernelMRP-v0``. Other arguments are those of
        `ProjectedKernelTD.from_theory`.
        """
        if "skip" not in options:
            with warnings.catch_warnings(action="ignore"):  # the real one warns
                rho = ProjectedKernelTD.from_theory(
                    kernel, gamma, steps, theta, **options
                ).step_size
            options["skip"] = presets.skip_length(value_at("step_size", rho, 1), mixing_rate)
        return super().from_theory(kernel, gamma, steps, theta, **options)
