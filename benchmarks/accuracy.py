"""KernelLSTD's defaults against other estimators: python benchmarks/accuracy.py

The first run trains the policies, and computes the Monte Carlo truth and the baselines. That is
slow, and is cached in build/. ICU-Sepsis needs `pip install --no-deps icu-sepsis`.
"""

import argparse
import functools

import gymnasium as gym
import joblib
import numpy as np
import sepsis
import tasks
import value_baselines
from harness import Check, in_new_process, report, seconds, time_ratio
from scipy.stats import gmean

import kerneltd as ktd
from kerneltd.analysis.reporting.tables import text_table

TASKS = [*tasks.DEVELOPMENT, *tasks.HELD_OUT, *tasks.WIDE]


def fitted(data, gamma=tasks.GAMMA, **options):
    agent = ktd.KernelLSTD(gamma, **options)
    agent.update_batch(data)
    return agent


def ours(task, seed):
    return tasks.judge(fitted(tasks.transitions(task, seed)), tasks.truth(task))


def rescaled(task):
    """The score with the first coordinate multiplied by 1,000, and the rewards too."""
    data, target = tasks.transitions(task, 0), tasks.truth(task)
    factors = np.r_[1000, np.ones(data.observations.shape[1] - 1)]
    here, there = (factors * points for points in data.points())
    changed = ktd.Transitions(here, 1000 * data.rewards, there, data.terminated, data.truncated)
    return tasks.score(fitted(changed).predict(factors * target.observations) / 1000, target)


def fit_seconds(task):
    data = tasks.transitions(task, 0)
    return seconds(lambda: fitted(data).predict(data.observations[:1]))


def control(seeds):
    def of_runs(work):
        runs = joblib.Parallel(-1)(joblib.delayed(work)(t, seed) for t in TASKS for seed in seeds)
        return np.reshape(runs, (len(TASKS), len(seeds), -1))

    joblib.Parallel(-1)(joblib.delayed(tasks.truth)(task) for task in tasks.ENVS)
    others, runs = of_runs(value_baselines.scores).mean(axis=1), of_runs(ours)
    changed = np.array(joblib.Parallel(-1)(map(joblib.delayed(rescaled), TASKS)))
    found, times = tasks.Judgement(*runs.mean(axis=1).T), [*map(fit_seconds, TASKS)]
    ratios = found.score / others.min(axis=1)
    cells = np.c_[found.score, others, ratios, 100 * found.covered, found.width, times]
    header = *value_baselines.BASELINES, "÷ best", "% covered", "half-width ÷ error", "seconds"
    table = [(task, *(f"{x:.3g}" for x in row)) for task, row in zip(TASKS, cells, strict=True)]
    print(text_table(("task", "KernelLSTD", *header), table))

    classic, robots, noisy, held_out = (
        np.isin(TASKS, [*group])
        for group in (tasks.CLASSIC, tasks.ROBOTS, tasks.NOISY, tasks.HELD_OUT)
    )
    for name, group, most in (("classic", classic, 1.1), ("robots", robots, 1)):
        yield Check(f"{name}: worst ratio to the best baseline", ratios[group].max(), most=most)
        yield Check(f"{name}: their geometric mean", gmean(ratios[group]), most=0.7)
    yield Check("held out: geometric mean ratio to the best", gmean(ratios[held_out]), most=1)
    wide = np.isin(TASKS, [*tasks.WIDE])
    yield Check("wide: ratio to the best baseline", ratios[wide].max(), most=1)
    for name, group in (("robots", robots), ("held out", held_out)):
        yield Check(f"{name}: least coverage", found.covered[group].min(), least=0.85)
        yield Check(f"{name}: largest half-width ÷ error", found.width[group].max(), most=3)
    to_trees = found.score / others[:, list(value_baselines.BASELINES).index("boosted trees")]
    yield Check("noise: worst ratio to boosted trees", to_trees[noisy].max(), most=1)
    slowest = TASKS[np.argmax(times)]
    neural = functools.partial(
        value_baselines.neural_td, tasks.transitions(slowest, 0), tasks.GAMMA, 0
    )
    share = time_ratio(lambda: fit_seconds(slowest), lambda: seconds(neural), 2)
    yield Check("slowest fit ÷ neural TD", share, most=0.2)
    change = np.abs(changed / runs[:, 0, 0] - 1).max()
    yield Check("worst change in score from rescaling", change, most=0.1)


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
    yield Check("ICU-Sepsis: worst ratio to the Dirac kernel", max(ratios), most=1.1)
    yield Check("ICU-Sepsis: least coverage", min(covered), least=0.8)
    yield Check("ICU-Sepsis: largest half-width ÷ error", max(widths), most=3)


def on_torus(steps):
    result = ktd.evaluate(ktd.KernelLSTD(0.9), gym.make("TorusMRP-v0", dimensions=3), steps)
    return result.squared_error, result.seconds


def torus(seeds):
    runs = [in_new_process(on_torus, steps) for steps in (5000, 10**5, 10**6)]  # the first compiles
    _, small, large = ((*result, peak) for result, peak in runs)
    rows = [(n, *(f"{x:.3g}" for x in run)) for n, run in (("10⁵", small), ("10⁶", large))]
    print(text_table(("torus: steps", "error", "seconds", "peak GB"), rows))
    yield Check("torus: peak GB at 10⁶ steps", large[2], most=2)
    yield Check("torus: time at 10⁶ ÷ at 10⁵", large[1] / small[1], most=12)
    yield Check("torus: error at 10⁶ ÷ at 10⁵", large[0] / small[0], most=0.5)


def main():
    parts = {part.__name__: part for part in (torus, icu_sepsis, control)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", choices=parts)
    arguments = parser.parse_args()
    chosen = [parts[arguments.only]] if arguments.only else parts.values()
    report(check for part in chosen for check in part(range(arguments.seeds)))


if __name__ == "__main__":
    main()
