"""KernelLSTD's defaults against other estimators: python benchmarks/accuracy.py

The first run also computes the Monte Carlo truth, which is slow and is cached in build/.
"""

import argparse
import sys
import time

import joblib
import numpy as np
import tasks
import value_baselines

import kerneltd as ktd
from kerneltd.analysis.reporting.tables import text_table

BASELINES = {
    "neural TD": value_baselines.neural_td,
    "boosted trees": value_baselines.boosted_returns,
    "RBF LSTD": value_baselines.rbf_lstd,
}


def kernel_lstd(data, gamma, seed):
    agent = ktd.KernelLSTD(gamma)
    agent.update_batch(data)
    return agent.predict


def measure(method, data, target, seed=0):
    """The score, and the seconds to fit and predict."""
    began = time.perf_counter()
    predictions = method(data, tasks.GAMMA, seed)(target.observations)
    return tasks.score(predictions, target), time.perf_counter() - began


def rescaled(data, target):
    """The scores with the first coordinate, and then the rewards, multiplied by 1,000."""
    for factors, unit in ((np.r_[1000, np.ones(data.observations.shape[1] - 1)], 1), (1, 1000)):
        here, there = (factors * points for points in data.points())
        changed = ktd.Transitions(here, unit * data.rewards, there, data.terminated, data.truncated)
        predict = kernel_lstd(changed, tasks.GAMMA, 0)
        yield tasks.score(predict(factors * target.observations) / unit, target)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = range(parser.parse_args().seeds)
    tasks.trained_ppo()
    truths = joblib.Parallel(-1)(joblib.delayed(tasks.truth)(task) for task in tasks.TASKS)
    methods = {"KernelLSTD": kernel_lstd} | BASELINES
    table, ratios, shares, changes = [], [], [], []
    for task, target in zip(tasks.TASKS, truths, strict=True):
        batches = [tasks.transitions(task, seed) for seed in seeds]
        changed = list(rescaled(batches[0], target))  # this also warms the compiled code up
        runs = np.array(
            [[measure(m, batches[s], target, s) for s in seeds] for m in methods.values()]
        )
        scores, times = list(runs[..., 0].mean(axis=1)), np.median(runs[..., 1], axis=1)
        if "PPO" in task:
            critic = value_baselines.critic(tasks.trained_ppo())
            scores.append(tasks.score(critic(target.observations), target))
        ratios.append(scores[0] / min(scores[1:]))
        shares.append(times[0] / times[1])
        changes += [abs(score / runs[0, 0, 0] - 1) for score in changed]
        cells = [f"{score:.3g}" for score in scores] + [""] * (len(methods) + 1 - len(scores))
        table.append((task, *cells, f"{ratios[-1]:.2f}", f"{times[0]:.1f}, {times[1]:.0f}"))
        print(*table[-1], np.round(runs[..., 0], 4).tolist(), file=sys.stderr)
    print(text_table(("task", *methods, "PPO's critic", "÷ best", "seconds: ours, neural"), table))
    checks = [
        ("worst ratio to the best baseline", max(ratios), 1.1),
        ("geometric mean of those ratios", np.exp(np.log(ratios).mean()), 0.7),
        ("worst share of neural TD's time", max(shares), 0.2),
        ("worst change in score from rescaling", max(changes), 0.1),
    ]
    rows = [
        (text, f"{x:.3g}", f"≤ {most}", "yes" if x <= most else "NO") for text, x, most in checks
    ]
    print(f"\n{text_table(('check', 'measured', 'target', 'met'), rows)}")
    sys.exit(any(row[-1] == "NO" for row in rows))


if __name__ == "__main__":
    main()
