"""The paper's three evaluators: plain, projected and τ-skip kernel TD."""

from __future__ import annotations

import math
import warnings
from typing import Any, ClassVar, Self

from kerneltd.agents.kernels.base import KernelLike
from kerneltd.agents.kernels.custom import as_kernel
from kerneltd.agents.recipe import Recipe
from kerneltd.agents.representations import Approximation
from kerneltd.agents.td import presets
from kerneltd.agents.td.averages import Averaging
from kerneltd.agents.td.online import OnlineTD
from kerneltd.agents.td.presets import PlainPreset, ProjectedPreset
from kerneltd.agents.td.schedules import Schedule, value_at
from kerneltd.core.arguments import as_choice, as_count, as_number, as_positive


class KernelTD(OnlineTD):
    """Regularised kernel TD learning, which updates its estimate after every step.

    From V = 0, each update is V ← (1 − ρλ)·V + ρ·δ·K(x, ·), where δ is the TD error. `from_theory`
    chooses λ and ρ as the paper does.

    Args:
        kernel: a `Kernel`, a scikit-learn kernel, or a function k(X, Y) that gives the Gram matrix.
        gamma: the discount factor γ, in [0, 1].
        regularization: λ. It is a number, or a function of the update's number, counted from 1.
        step_size: ρ. It is a number, or such a function. Keep it below 2/(K(x, x) + λ).
        averaging: which average of the iterates `predict` gives: "exponential" (with decay
            1 − ρλ), "last" (none), "tail" (the later half) or "polyak" (all of them).
        trace_decay: the λ of TD(λ), in [0, 1]. Traces accumulate, and end with the episode.
        rank: the maximum number of kernel centres or features, which bounds time and memory. More
            is slower and usually more accurate. With None the run is exact.
        approximation: how a rank is kept to: "cholesky" (the default), "nystrom" or "fourier".
        seed: the seed of the random Fourier features.

    Attributes:
        steps: the number of transitions seen so far.

    Raises:
        ValueError: if an argument is out of its range.
        TypeError: if ``kernel`` is not a kernel.

    Example:
        >>> import kerneltd as ktd
        >>> agent = ktd.KernelTD(ktd.DiracKernel(), gamma=0.9, step_size=0.5, averaging="last")
        >>> agent.update(0, reward=2.0, next_observation=1, terminated=True)
        >>> agent.predict([0, 1])
        array([1., 0.])
    """

    # For `benchmark`. A kernel of None is the one that suits the env.
    grid: ClassVar[dict[str, list[Any]]] = {
        "step_size": [2.0**power for power in range(-8, 1, 2)],
        "kernel": [None, "matern"],
        "trace_decay": [0.5],
        "averaging": ["tail"],
        "regularization": [0.0],
    }
    _presets = presets.PLAIN_PRESETS

    def __init__(
        self,
        kernel: KernelLike,
        gamma: float,
        regularization: Schedule = 0.0,
        step_size: Schedule = 0.1,
        averaging: Averaging = "exponential",
        *,
        trace_decay: float = 0.0,
        rank: int | None = None,
        approximation: Approximation | None = None,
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
        preset: PlainPreset = "1b",
        regularization_scale: float = 1.0,
        **options: Any,
    ) -> Self:
        """Build an evaluator with the paper's step size, regularisation and average.

        Args:
            kernel: a `Kernel`, a scikit-learn kernel, or a function k(X, Y) that gives the Gram
                matrix.
            gamma: the discount factor γ, in [0, 1].
            steps: n, the number of transitions that the run will have. "anytime" needs none.
            theta: θ in [−1, 1], the smoothness of the true value relative to the kernel. See
                `source_exponent`. "finite" needs none.
            preset: "1a", "1b" or "1c" for the parts of Theorem 1, "finite" for a kernel with
                finitely many features, or "anytime" for a run of unknown length.
            regularization_scale: λ₀, the constant factor of the regularisation.
            **options: further arguments of the constructor. They override the preset's.

        Returns:
            A new evaluator.

        Raises:
            ValueError: if an argument is out of its range.
            TypeError: if the preset needs ``steps`` or ``theta``, and it is missing.

        Example:
            >>> import kerneltd as ktd
            >>> agent = ktd.KernelTD.from_theory(ktd.SplineKernel(), 0.5, steps=10_000, theta=0)
            >>> round(agent.regularization, 4), round(agent.step_size, 4)
            (0.01, 0.0921)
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
    """Kernel TD that scales V back into an RKHS ball after each update, as in Theorem 2.

    Args:
        kernel: a `Kernel`, a scikit-learn kernel, or a function k(X, Y) that gives the Gram matrix.
        gamma: the discount factor γ, in [0, 1].
        regularization: λ. It is a number, or a function of the update's number, counted from 1.
        step_size: ρ. It is a number, or such a function. Keep it below 2/(K(x, x) + λ).
        averaging: which average of the iterates `predict` gives: "exponential" (with decay
            1 − 2ρλ, or 0 if that is negative), "last" (none), "tail" (the later half) or
            "polyak" (all of them).
        radius: B, the largest RKHS norm that V may have.
        rank: the maximum number of kernel centres or features, which bounds time and memory. More
            is slower and usually more accurate. With None the run is exact.
        approximation: how a rank is kept to: "cholesky" (the default), "nystrom" or "fourier".
        seed: the seed of the random Fourier features.

    Attributes:
        steps: the number of transitions seen so far.

    Raises:
        ValueError: if an argument is out of its range.
        TypeError: if ``kernel`` is not a kernel.
    """

    _presets = presets.PROJECTED_PRESETS
    _forgetting = 2.0

    def __init__(
        self,
        kernel: KernelLike,
        gamma: float,
        regularization: Schedule = 0.0,
        step_size: Schedule = 0.1,
        averaging: Averaging = "exponential",
        *,
        radius: float,
        rank: int | None = None,
        approximation: Approximation | None = None,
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
        preset: ProjectedPreset | None = None,
        regularization_scale: float = 1.0,
        **options: Any,
    ) -> Self:
        """Build an evaluator with the settings of Theorem 2.

        Args:
            kernel: a `Kernel`, a scikit-learn kernel, or a function k(X, Y) that gives the Gram
                matrix.
            gamma: the discount factor γ, in [0, 1].
            steps: n, the number of transitions that the run will have.
            theta: θ in [−1, 1], the smoothness of the true value relative to the kernel. See
                `source_exponent`.
            radius: B. By default it is √M·‖r‖/λ as in Theorem 2(ii), where M is ``kernel.bound``.
            reward_norm: ‖r‖ in L²(p), or a bound on it. The default suits rewards in [−1, 1].
            preset: "2i" or "2ii". By default it is "2i" if a radius is given, and otherwise "2ii".
            regularization_scale: λ₀, the constant factor of the regularisation.
            **options: further arguments of the constructor. They override the preset's.

        Returns:
            A new evaluator.

        Raises:
            ValueError: if an argument is out of its range, or a radius is needed and missing.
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
    """Projected kernel TD that learns only from transitions τ, 2τ, 3τ, and so on.

    Those are closer to independent. Schedules and averages count updates, not transitions.

    Args:
        kernel: a `Kernel`, a scikit-learn kernel, or a function k(X, Y) that gives the Gram matrix.
        gamma: the discount factor γ, in [0, 1].
        regularization: λ. It is a number, or a function of the update's number, counted from 1.
        step_size: ρ. It is a number, or such a function. Keep it below 2/(K(x, x) + λ).
        averaging: which average of the iterates `predict` gives: "exponential" (with decay
            1 − 2ρλ), "last" (none), "tail" (the later half) or "polyak" (all of them).
        radius: B, the largest RKHS norm that V may have.
        skip: τ, the number of transitions from one update to the next.
        rank: the maximum number of kernel centres or features, which bounds time and memory. More
            is slower and usually more accurate. With None the run is exact.
        approximation: how a rank is kept to: "cholesky" (the default), "nystrom" or "fourier".
        seed: the seed of the random Fourier features.

    Attributes:
        steps: the number of transitions seen so far.

    Raises:
        ValueError: if an argument is out of its range.
        TypeError: if ``kernel`` is not a kernel.
    """

    def __init__(
        self,
        kernel: KernelLike,
        gamma: float,
        regularization: Schedule = 0.0,
        step_size: Schedule = 0.1,
        averaging: Averaging = "exponential",
        *,
        radius: float,
        skip: int,
        rank: int | None = None,
        approximation: Approximation | None = None,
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
        """Build an evaluator with the settings of Theorem 2, and the τ of its corollary.

        Args:
            kernel: a `Kernel`, a scikit-learn kernel, or a function k(X, Y) that gives the Gram
                matrix.
            gamma: the discount factor γ, in [0, 1].
            steps: n, the number of transitions that the run will have.
            theta: θ in [−1, 1], the smoothness of the true value relative to the kernel. See
                `source_exponent`.
            mixing_rate: μ in [0, 1), by which the chain forgets its state in each step. The default
                is that of the default ``KernelMRP-v0``.
            **options: further arguments of `ProjectedKernelTD.from_theory` or of the constructor.

        Returns:
            A new evaluator.

        Raises:
            ValueError: if an argument is out of its range, or a radius is needed and missing.
        """
        if "skip" not in options:
            with warnings.catch_warnings(action="ignore"):  # the real one warns
                plain = ProjectedKernelTD.from_theory(kernel, gamma, steps, theta, **options)
            rho = value_at("step_size", plain.step_size, 1)
            options["skip"] = presets.skip_length(rho, mixing_rate)
        return super().from_theory(kernel, gamma, steps, theta, **options)
