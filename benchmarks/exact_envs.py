"""KernelLSTD where the truth is exact: python benchmarks/exact_envs.py

It measures the coverage of nominal 90% intervals, and the error on the circle against Theorem 1(b).
"""

import gymnasium as gym
import joblib
import numpy as np

import kerneltd as ktd
from kerneltd.analysis.reporting.tables import text_table

STEPS, SEEDS = 5000, 40
# The discount, and a time limit for the endless envs, so that they have starts to learn from.
ENVS = {
    "KernelMRP-v0": (0.9, 200),
    "TorusMRP-v0": (0.9, 200),
    "LinearGaussian-v0": (0.9, 200),
    "FiniteMRP-v0": (0.9, 200),
    "RandomWalk5-v0": (1.0, None),
    "RandomWalk19-v0": (1.0, None),
    "RandomWalk1000-v0": (1.0, None),
    "BoyanChain-v0": (1.0, None),
    "FrozenLake-v1": (0.99, None),
}


def coverage(name, seed):
    """The share of p that is covered, whether the start value is, and the two widths."""
    gamma, limit = ENVS[name]
    env, agent = gym.make(name, max_episode_steps=limit), ktd.KernelLSTD(gamma)
    result = ktd.evaluate(agent, env, STEPS, seed=seed)
    states, weights, truth = (
        getattr(result.yardstick, part) for part in ("observations", "weights", "targets")
    )
    start = weights @ truth if limit else truth[states == env.reset()[0]].item()
    found, first = agent.interval(states), agent.start_value()
    return (
        weights @ ((found.low <= truth) & (truth <= found.high)),
        first.low <= start <= first.high,
        weights @ (found.high - found.estimate) ** 2,
        result.squared_error,
    )


def main():
    rows = []
    for name, (gamma, _) in ENVS.items():
        runs = joblib.Parallel(-1)(joblib.delayed(coverage)(name, seed) for seed in range(SEEDS))
        states, start, width, error = np.mean(runs, axis=0)
        rows.append((name, gamma, f"{states:.0%}", f"{start:.0%}", f"{np.sqrt(width / error):.1f}"))
    print(
        text_table(("env", "γ", "V(x) covered", "start value covered", "half-width ÷ error"), rows)
    )

    rows = []
    for gamma in (0.5, 0.99):
        curves = ktd.sweep({"agent": ["lstd", "td"]}, SEEDS, gamma=gamma, steps=2000).curves
        ours, paper = (curve.means[0].value for curve in curves)
        rows.append((gamma, f"{ours:.2g}", f"{paper:.3g}", f"1/{paper / ours:.0f}"))
    print(f"\n{text_table(('γ', 'KernelLSTD', 'Theorem 1(b)', 'ratio'), rows)}")


if __name__ == "__main__":
    main()
