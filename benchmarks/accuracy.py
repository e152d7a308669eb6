"""KernelLSTD's defaults against other estimators: python benchmarks/accuracy.py

The first run trains the policies, and computes the Monte Carlo truth and the baselines. That is
slow, and is cached in build/. ICU-Sepsis needs `pip install --no-deps icu-sepsis`.
"""

import argparse
import inspect
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import gymnasium as gym
import joblib
import numpy as np
import sepsis
import tasks
import value_baselines

import kerneltd as ktd
from kerneltd.analysis.reporting.tables import text_table

BASELINES = {
    "neural TD": value_baselines.neural_td,
    "boosted trees": value_baselines.boosted_returns,
    "RBF LSTD": value_baselines.rbf_lstd,
    "linear LSTD(λ)": value_baselines.linear_lstd,
}
TASKS = [*tasks.CLASSIC, *tasks.ROBOTS, *tasks.NOISY]


def fitted(data, gamma=tasks.GAMMA, **options):
    agent = ktd.KernelLSTD(gamma, **options)
    agent.update_batch(data)
    return agent


def timed(work):
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def geometric_mean(numbers):
    return np.exp(np.log(list(numbers)).mean())


@tasks.memory.cache
def baseline(name, task, seed, source):
    """Its score. The ``source`` of its code is part of the cache's key."""
    predict, target = (
        BASELINES[name](tasks.transitions(task, seed), tasks.GAMMA, seed),
        tasks.truth(task),
    )
    return tasks.score(predict(target.observations), target)


def baselines(task, seed):
    return [baseline(name, task, seed, inspect.getsource(f)) for name, f in BASELINES.items()]


def ours(task, seed):
    """The score, the seconds, the coverage, and the mean squares of the half-width and the error.

    An interval is widened by the truth's own Monte Carlo error before it counts as a miss.
    """
    data, target = tasks.transitions(task, seed), tasks.truth(task)
    agent = fitted(data)
    values, seconds = timed(lambda: agent.predict(target.observations))
    halves, errors = (
        (agent.interval(target.observations).high - values) ** 2,
        (values - target.values) ** 2,
    )
    covered = np.mean(errors <= halves + 1.645**2 * target.variances)
    return (
        tasks.score(values, target),
        seconds,
        covered,
        halves.mean(),
        errors.mean() - target.noise,
    )


def rescaled(task):
    """The score with the first coordinate multiplied by 1,000, and the rewards too."""
    data, target = tasks.transitions(task, 0), tasks.truth(task)
    factors = np.r_[1000, np.ones(data.observations.shape[1] - 1)]
    here, there = (factors * points for points in data.points())
    changed = ktd.Transitions(here, 1000 * data.rewards, there, data.terminated, data.truncated)
    return tasks.score(fitted(changed).predict(factors * target.observations) / 1000, target)


def in_turns(data):
    """The best seconds of our fit and of neural TD's. A busy spell of the machine slows both."""
    works = (
        lambda: fitted(data).predict(data.observations[:1]),
        lambda: value_baselines.neural_td(data, tasks.GAMMA, 0),
    )
    return np.min([[timed(work)[1] for work in works] for _ in range(2)], axis=0)


def control(seeds):
    """Yields the checks: a name, the measured figure, and the least and the most that it may be."""
    joblib.Parallel(-1)(joblib.delayed(tasks.truth)(task) for task in tasks.ENVS)
    others = joblib.Parallel(-1)(joblib.delayed(baselines)(t, s) for t in TASKS for s in seeds)
    others = dict(
        zip(TASKS, np.reshape(others, (len(TASKS), len(seeds), -1)).mean(axis=1), strict=True)
    )
    table, ratio, to_trees, seconds, covered, width, changes = [], {}, {}, {}, {}, {}, []
    for task in TASKS:
        changed = rescaled(task)  # this also warms the compiled code up
        runs = np.array([ours(task, seed) for seed in seeds])
        score, seconds[task], covered[task], halves, errors = runs.mean(axis=0)
        ratio[task], to_trees[task] = score / others[task].min(), score / others[task][1]
        width[task] = np.sqrt(halves / errors)
        changes.append(abs(changed / runs[0, 0] - 1))
        cells = ratio[task], 100 * covered[task], width[task], seconds[task]
        table.append((task, *(f"{x:.3g}" for x in (score, *others[task], *cells))))
        print(*table[-1], runs[:, 0].round(4), file=sys.stderr)
    header = "÷ best", "% covered", "half-width ÷ error", "seconds"
    print(text_table(("task", "KernelLSTD", *BASELINES, *header), table))

    slowest = max(seconds, key=seconds.get)
    fit, neural = in_turns(tasks.transitions(slowest, 0))
    print(f"On {slowest}, the fit took {fit:.1f} s and neural TD {neural:.0f} s.")
    for name, group, most in (("classic", tasks.CLASSIC, 1.1), ("robots", tasks.ROBOTS, 1)):
        yield f"{name}: worst ratio to the best baseline", max(map(ratio.get, group)), None, most
        yield f"{name}: their geometric mean", geometric_mean(map(ratio.get, group)), None, 0.7
    yield "robots: least coverage", min(map(covered.get, tasks.ROBOTS)), 0.85, None
    yield "robots: largest half-width ÷ error", max(map(width.get, tasks.ROBOTS)), None, 3
    yield "noise: worst ratio to boosted trees", max(map(to_trees.get, tasks.NOISY)), None, 1
    yield "slowest fit ÷ neural TD", fit / neural, None, 0.2
    yield "worst change in score from rescaling", max(changes), None, 0.1


def icu_sepsis(seeds):
    """The clinicians' values, weighted by how often each state is visited."""
    task, table = sepsis.Sepsis(), []
    env, truth = sepsis.SepsisEnv(task), task.values(task.clinicians)
    weights = np.bincount(task.log(20_000, 1000).observations, minlength=len(truth))
    states, weights = np.arange(len(truth)), weights / weights.sum()

    def measures(agent):
        values, low, high = agent.interval(states)
        covered = (low <= truth) & (truth <= high)
        return [weights @ x for x in ((values - truth) ** 2, covered, (high - values) ** 2)]

    def of_seed(steps, seed):
        live, data = ktd.KernelLSTD(1), ktd.collect(env, steps, task.clinicians, seed)
        ktd.evaluate(live, env, steps, task.clinicians, seed, truth=truth)
        bare = ktd.Transitions(
            data.observations, data.rewards, data.next_observations, data.terminated
        )
        return [measures(x) for x in (live, fitted(bare, 1), fitted(bare, 1, kernel="dirac"))]

    for steps in (5000, 20_000, 100_000):
        *found, dirac = np.mean([of_seed(steps, seed) for seed in seeds], axis=0)
        for source, (error, covered, half) in zip(("env", "arrays"), found, strict=True):
            table.append(
                (f"{steps:,}", source, error, error / dirac[0], covered, np.sqrt(half / error))
            )
    header = "ICU-Sepsis: steps", "from", "error", "÷ Dirac's", "covered", "half-width ÷ error"
    print(text_table(header, [(*row[:2], *(f"{x:.3g}" for x in row[2:])) for row in table]))
    *_, ratios, covered, widths = zip(*table, strict=True)
    yield "ICU-Sepsis: worst ratio to the Dirac kernel", max(ratios), None, 1.1
    yield "ICU-Sepsis: least coverage", min(covered), 0.8, None
    yield "ICU-Sepsis: largest half-width ÷ error", max(widths), None, 3


def _on_torus(steps):
    result = ktd.evaluate(ktd.KernelLSTD(0.9), gym.make("TorusMRP-v0", dimensions=3), steps)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return (
        result.squared_error,
        result.seconds,
        peak * (1 if sys.platform == "darwin" else 1024) / 1e9,
    )


def torus(seeds):
    """Each run has a process of its own, whose peak memory is measured."""
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("forkserver"), max_tasks_per_child=1
    ) as pool:
        _, small, large = pool.map(_on_torus, (5000, 10**5, 10**6))
    rows = [(n, *(f"{x:.3g}" for x in run)) for n, run in (("10⁵", small), ("10⁶", large))]
    print(text_table(("torus: steps", "error", "seconds", "peak GB"), rows))
    yield "torus: peak GB at 10⁶ steps", large[2], None, 2
    yield "torus: time at 10⁶ ÷ at 10⁵", large[1] / small[1], None, 12
    yield "torus: error at 10⁶ ÷ at 10⁵", large[0] / small[0], None, 0.5


def main():
    parts = {part.__name__: part for part in (torus, icu_sepsis, control)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", choices=parts)
    arguments, rows = parser.parse_args(), []
    for part in [parts[arguments.only]] if arguments.only else parts.values():
        for text, value, least, most in part(range(arguments.seeds)):
            met = value >= least if most is None else value <= most
            target = f"≥ {least}" if most is None else f"≤ {most}"
            rows.append((text, f"{value:.3g}", target, "yes" if met else "NO"))
    print(text_table(("check", "measured", "target", "met"), rows))
    sys.exit(any(row[-1] == "NO" for row in rows))


if __name__ == "__main__":
    main()
