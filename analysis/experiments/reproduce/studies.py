"""Which runs make up each figure. Unless stated: K₂, r_abs, ε = 0.8, γ = 0.5, Theorem 1(b)."""

from typing import Any

import numpy as np

from kerneltd.analysis.experiments.reproduce.study import Line, MixingStudy, RateStudy, Study
from kerneltd.core.types import Floats


def first_harmonic(x: Floats) -> Floats:
    """Three features whose span holds V* for r_cos, as assumption (A1) asks."""
    return np.c_[np.ones(len(x)), np.cos(2 * np.pi * x), np.sin(2 * np.pi * x)]


def _varying(symbol: str, name: str, values: list[float]) -> list[Line]:
    return [Line(f"{symbol} = {value:g}", {name: value}) for value in values]


def _schedules(scale: float) -> list[Line]:
    names = {"1a": "(a) last iterate", "1b": "(b) exponential average", "1c": "(c) tail average"}
    shared = {"regularization_scale": scale, "max_episode_steps": 1}
    return [Line(name, {"preset": preset, **shared}) for preset, name in names.items()]


def _skipping(**settings: Any) -> list[Line]:
    return [
        Line("every transition", {"agent": "projected", "preset": "2i", **settings}),
        Line("τ-skip", {"agent": "skip", "preset": "2i", **settings}),
    ]


def _sampling(epsilon: float) -> list[Line]:
    return [
        Line("Markov", {"epsilon": epsilon}),
        Line("i.i.d.", {"epsilon": epsilon, "max_episode_steps": 1}),
    ]


STUDIES: list[Study] = [
    RateStudy(
        "table1",
        "Table 1: rates by kernel and reward",
        {
            "K₁": [
                Line("abs", {"order": 1, "reward": "abs"}, -0.72),
                Line("cos", {"order": 1, "reward": "cos"}, -0.64),
            ],
            "K₂": [
                Line("abs", {"order": 2, "reward": "abs"}, -0.58),
                Line("cos", {"order": 2, "reward": "cos"}, -0.64),
            ],
        },
        spacing=50,
    ),
    RateStudy(
        "figure1",
        "Figure 1: mixing and discount",
        {
            "γ = 0.5": _varying("ε", "epsilon", [0.2, 0.5, 0.8]),
            "ε = 0.8": _varying("γ", "gamma", [0.1, 0.5, 0.9]),
        },
        # Read off the plot in the authors' NeurIPS talk.
        published={(0.8, 510): 0.0115, (0.8, 2010): 0.0039, (0.2, 510): 0.110, (0.2, 2010): 0.034},
    ),
    RateStudy(
        "figure2",
        "Figure 2: a misjudged θ",
        {"true θ = −0.25": _varying("θ", "theta", [-1, -0.5, -0.25, 0, 1])},
    ),
    RateStudy(
        "figure3",
        "Figure 3: τ-skip",
        {f"ε = {epsilon}": _skipping(epsilon=epsilon) for epsilon in (0.8, 0.2)},
    ),
    RateStudy(
        "theorem1",
        "Theorem 1: three schedules, with i.i.d. sampling",
        {f"λ₀ = {scale}": _schedules(scale) for scale in (1, 3)},
    ),
    RateStudy(
        "sampling",
        "I.i.d. against Markov sampling",
        {f"ε = {epsilon}": _sampling(epsilon) for epsilon in (0.8, 0.2)},
    ),
    RateStudy(
        "theorem2",
        "Theorem 2: projected TD",
        {
            "Markov sampling": [
                Line("(i) oracle radius", {"agent": "projected", "preset": "2i"}),
                Line("(ii) radius √M‖r‖/λ", {"agent": "projected", "preset": "2ii"}),
            ]
        },
    ),
    MixingStudy(
        "skipping",
        "τ-skip as ε shrinks",
        {"Theorem 2(i)": _skipping()},
        epsilons=[0.02, 0.05, 0.1, 0.2, 0.4, 0.8],
    ),
    RateStudy(
        "finite",
        "The finite-dimensional case",
        {
            "three features, r_cos": [
                Line(
                    label,
                    {"preset": "finite", "reward": "cos", "features": first_harmonic, **sampling},
                )
                for label, sampling in (("Markov", {}), ("i.i.d.", {"max_episode_steps": 1}))
            ]
        },
    ),
]
