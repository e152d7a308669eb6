"""AutoKernelTD against tile coding and KernelLSTD, and its cost: python benchmarks/online.py

It shares the tasks of accuracy.py, and their cache in build/.
"""

import argparse
import functools
import itertools
import time

import gymnasium as gym
import joblib
import numpy as np
import tasks
from harness import Check, in_new_process, report, seconds, time_ratio
from scipy.stats import gmean
from tile_td import tile_td

import kerneltd as ktd
from kerneltd.agents.td.presets import SCALED_DEFAULTS, scaled_bandwidths
from kerneltd.analysis.reporting.tables import text_table

TASKS = [*tasks.DEVELOPMENT, *tasks.HELD_OUT]
POINTS = range(tasks.STEPS // 10, tasks.STEPS + 1, tasks.STEPS // 10)


def step_by_step(agent, transitions):
    for observation, reward, following, terminated, truncated in transitions:
        agent.update(observation, reward, following, terminated, truncated)
        agent.predict([following])


def mean_score(agent, learn, task, seed):
    data, target, scores = tasks.transitions(task, seed), tasks.truth(task), []
    for start, stop in itertools.pairwise([0, *POINTS]):
        learn(agent, data[start:stop])
        scores.append(tasks.score(agent.predict(target.observations), target))
    return np.mean(scores)


def online(task, seed):
    return mean_score(ktd.AutoKernelTD(tasks.GAMMA), step_by_step, task, seed)


@tasks.memory.cache
def refitted(task, seed):
    return mean_score(ktd.KernelLSTD(tasks.GAMMA), ktd.KernelLSTD.update_batch, task, seed)


@tasks.memory.cache
def tiled(task, seed):
    """The score of each setting of the grid."""
    data, target = tasks.transitions(task, seed), tasks.truth(task)
    runs = tile_td(data, tasks.GAMMA, target.observations, POINTS)
    with np.errstate(over="ignore", invalid="ignore"):
        scores = [np.mean([tasks.score(values, target) for values in run]) for run in runs]
    return np.nan_to_num(scores, nan=np.inf)


def means(work, names, seeds):
    joblib.Parallel(-1)(joblib.delayed(tasks.truth)(task) for task in TASKS)
    runs = joblib.Parallel(-1)(joblib.delayed(work)(t, seed) for t in names for seed in seeds)
    return np.reshape(runs, (len(names), len(seeds), -1)).mean(axis=1)


def accuracy(seeds):
    ours, batch = (means(work, TASKS, seeds)[:, 0] for work in (online, refitted))
    tiles, ratios = means(tiled, tasks.CLASSIC, seeds).min(axis=1), ours / batch
    to_tiles = ours[: len(tiles)] / tiles
    columns = itertools.zip_longest(ours, batch, ratios, tiles, to_tiles)
    cells = [["" if x is None else f"{x:.3g}" for x in row] for row in columns]
    header = "task", "AutoKernelTD", "KernelLSTD", "ratio", "tile-coded TD(λ)", "ratio"
    print(text_table(header, [(task, *row) for task, row in zip(TASKS, cells, strict=True)]))
    yield Check("error ÷ tile coding's, geometric mean", gmean(to_tiles), most=0.45)
    yield Check("error ÷ KernelLSTD's, geometric mean", gmean(ratios), most=1.5)
    yield Check("error ÷ KernelLSTD's, worst task", ratios.max(), most=3)


def paper_td(task, seed):
    """The scores of the defaults of ``--agent td``, and with each of them changed in turn."""
    data, target = tasks.transitions(task, seed), tasks.truth(task)
    bandwidths = scaled_bandwidths(data[:2000].points()[0].std(axis=0))
    defaults = {"kernel": ktd.MaternKernel(bandwidths), "gamma": tasks.GAMMA, **SCALED_DEFAULTS}
    changes = [{}, {"kernel": ktd.MaternKernel()}, {"trace_decay": 0}, {"averaging": "polyak"}]
    for agent in (agents := [ktd.KernelTD(**defaults | change) for change in changes]):
        agent.update_batch(data)
    return [tasks.score(agent.predict(target.observations), target) for agent in agents]


def td_defaults(seeds):
    scores = means(paper_td, TASKS, seeds[:1])
    header = "task", "--agent td", "unscaled", "no traces", "Polyak's average"
    print(
        text_table(
            header, [(t, *(f"{x:.3g}" for x in row)) for t, row in zip(TASKS, scores, strict=True)]
        )
    )
    yield Check(
        "`--agent td` ÷ a constant, worst classic task",
        scores[: len(tasks.CLASSIC), 0].max(),
        most=1,
    )


def on_circle(steps, seed):
    paper = ktd.KernelTD.from_theory(ktd.SplineKernel(2), 0.5, steps, -0.25)
    agents, env = (ktd.AutoKernelTD(0.5), paper), gym.make("KernelMRP-v0")
    return [ktd.evaluate(agent, env, steps, seed=seed).squared_error for agent in agents]


def circle(seeds):
    for steps in (2000, 100_000):
        runs = joblib.Parallel(-1)(joblib.delayed(on_circle)(steps, seed) for seed in range(6))
        ratio = np.divide(*np.mean(runs, axis=0))
        yield Check(f"error on the circle ÷ Theorem 1(b)'s, n = {steps:,}", ratio, most=1)


def after_a_change(name, gamma, half_life, seed):
    """The mean error in the two half-lives up to a change of sign, and up to eight after it."""
    env, agent = gym.make(name), ktd.AutoKernelTD(gamma, half_life=half_life)
    data, errors = ktd.collect(env, 16 * half_life, seed=seed), []
    data.rewards[8 * half_life :] *= -1
    states, weights = env.unwrapped.stationary_distribution()
    values, stride = env.unwrapped.true_value(states, gamma), half_life // 5
    for stop in range(stride, len(data) + 1, stride):
        agent.update_batch(data[stop - stride : stop])
        sign = 1 if stop <= 8 * half_life else -1
        errors.append(weights @ (agent.predict(states) - sign * values) ** 2)
    return np.mean(errors[30:40]), np.mean(errors[70:])


def forgetting(seeds):
    for case in (("KernelMRP-v0", 0.5, 1000), ("LinearGaussian-v0", 0.9, 500)):
        runs = joblib.Parallel(-1)(joblib.delayed(after_a_change)(*case, x) for x in range(6))
        before, after = np.mean(runs, axis=0)
        yield Check(f"error after a change of sign ÷ before, {case[0]}", after / before, most=2)


def median_seconds(work, rows):
    return np.median([seconds(functools.partial(work, *row)) for row in rows])


def step_against_cartpole(calls=1000, rounds=10):
    data, agent, env = (
        tasks.transitions("CartPole", 0),
        ktd.AutoKernelTD(0.99),
        gym.make("CartPole-v1"),
    )
    agent.update_batch(data[: len(data) - calls * rounds])
    rows = iter(data[agent.steps :])

    def learn(observation, reward, following, terminated, truncated):
        agent.update(observation, reward, following, terminated, truncated)
        agent.predict([following])

    def actions():
        """Each is stepped before the next is asked for."""
        for count in range(calls):
            if count % 8 == 0:  # before the pole can fall
                env.reset(seed=count)
            yield (count % 2,)

    return time_ratio(
        lambda: median_seconds(learn, itertools.islice(rows, calls)),
        lambda: median_seconds(env.step, actions()),
        rounds,
    )


def cpu_seconds(work):
    began = time.process_time()
    work()
    return time.process_time() - began


def run_against_fit(task):
    data = tasks.transitions(task, 0)

    def fit():
        (agent := ktd.KernelLSTD(tasks.GAMMA)).update_batch(data)
        agent.predict(data.observations[:1])

    def run():
        step_by_step(ktd.AutoKernelTD(tasks.GAMMA), data)

    return time_ratio(lambda: cpu_seconds(run), lambda: cpu_seconds(fit), 2)


def long_run(steps):
    """The seconds of learning. The transitions are made as they are needed."""
    env, agent, total = (
        gym.make("TorusMRP-v0", dimensions=3, max_episode_steps=10_000),
        ktd.AutoKernelTD(0.9),
        0.0,
    )
    for seed in range(steps // 10_000):
        total += seconds(
            functools.partial(step_by_step, agent, ktd.collect(env, 10_000, seed=seed))
        )
    return total, ktd.evaluate(agent, env, 1).squared_error


def cost(seeds):
    yield Check("median `update` and `predict` ÷ a CartPole step", step_against_cartpole(), most=6)
    worst = max(map(run_against_fit, ("CartPole", "MountainCar", "Walker2d")))
    yield Check("CPU time of 20,000 steps ÷ a KernelLSTD fit, worst of three", worst, most=3)
    small, large = (
        (*x, peak) for x, peak in map(functools.partial(in_new_process, long_run), (10**5, 10**6))
    )
    yield Check("time of 10⁶ steps ÷ 10⁵", large[0] / small[0], most=11)
    yield Check("error after 10⁶ steps ÷ 10⁵", large[1] / small[1], most=1)
    yield Check("peak memory of 10⁶ steps ÷ 10⁵", large[2] / small[2], most=1.2)


def main():
    parts = {part.__name__: part for part in (cost, circle, forgetting, td_defaults, accuracy)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2, help="of the accuracy tasks")
    parser.add_argument("--only", choices=parts)
    arguments = parser.parse_args()
    chosen = [parts[arguments.only]] if arguments.only else parts.values()
    report(check for part in chosen for check in part(range(arguments.seeds)))


if __name__ == "__main__":
    main()
