"""The baselines against figures that their authors published: python benchmarks/published.py

Those were read from plots, so a mean is met if it is within 0.01 of our 95% interval.
"""

import dataclasses
import functools

import gymnasium as gym
import numpy as np
from harness import Check, report

import kerneltd as ktd
from kerneltd.analysis.reporting.statistics import mean_error
from kerneltd.analysis.reporting.tables import text_table

READING = 0.01  # how well a plot can be read
STEP_SIZES = ktd.LinearTD.grid["step_size"]
METHODS = {"TD": ktd.LinearTD, "TDC": ktd.TDC, "GTD2": ktd.GTD2, "TDRC": ktd.TDRC}


def collision():
    """Ghiassian and Sutton (2021): the root value error along the run, at the best step size."""
    methods = METHODS | {"emphatic TD": ktd.EmphaticTD}
    for decay in (0, 1):
        grids = {name: {"step_size": STEP_SIZES, "trace_decay": [decay]} for name in methods}
        for row in ktd.benchmark(
            methods, "collision", grids, seeds=50, tuning_seeds=5, points=100
        ).rows:
            name = row["evaluator"]
            published = 0.10 if decay else 0.12 if name == "emphatic TD" else 0.325
            found = ktd.Estimate(row["error"], row["error_low"], row["error_high"])
            yield f"Collision, {name}, λ = {decay}", found, published


def long_walk():
    """Sutton and Barto (2018): the unweighted RMS error, after each of the first ten episodes."""
    env, states = gym.make("RandomWalk19-v0"), np.arange(1, 20)

    def error(kind, decay, step_size, seed):
        agent, errors = kind(np.eye(21).__getitem__, 1, step_size, decay), []
        data = ktd.collect(env, 4000, seed=seed)
        for episode in range(10):
            agent.update_batch(data[data.episode == episode])
            errors.append(np.sqrt(np.mean((agent.predict(states) - (states - 10) / 10) ** 2)))
        return np.mean(errors)

    for kind, decay, step_size, published in (
        (ktd.LinearTD, 0, 0.8, 0.35),
        (ktd.LinearTD, 0.8, 0.3, 0.26),
        (ktd.TrueOnlineTD, 0.8, 0.4, 0.255),
    ):
        found = mean_error([error(kind, decay, step_size, seed) for seed in range(100)])
        yield f"19-state walk, {kind.__name__}, λ = {decay}, α = {step_size}", found, published


def baird():
    """Sutton and Barto (2018) show one run of 1,000 steps, so it has to be a usual one of ours."""
    task = dataclasses.replace(ktd.Task.named("baird"), steps=1000)
    make = functools.partial(
        ktd.TDC, task.features, task.gamma, 0.005, weights=task.weights, eta=10
    )
    runs = [task.evaluate(make(), seed) for seed in range(100)]
    value = np.sqrt([run.squared_error for run in runs])
    projected = np.sqrt([run.history["error/projected_bellman"][-1] for run in runs])
    print(
        "Baird, TDC, quartiles of the root errors:",
        *np.quantile([value, projected], [0.25, 0.5, 0.75], axis=1).T.round(3),
    )
    yield Check("Baird, TDC: share of runs below 1.9", np.mean(value < 1.9), least=0.05, most=0.95)
    yield Check(
        "Baird, TDC: median root projected error ÷ its first",
        np.median(projected) / 8.2214,
        most=0.05,
    )
    td = task.evaluate(ktd.LinearTD(task.features, task.gamma, 0.01, weights=task.weights))
    yield Check("Baird, TD: root value error ÷ its first", td.squared_error**0.5 / 5.3184, least=10)


def tabular_walk():
    """Ghiassian et al. (2020): by the projected error TD is best, then TDRC, TDC and GTD2."""
    grids = {name: {"step_size": STEP_SIZES} for name in METHODS}
    frame = ktd.benchmark(
        METHODS, "walk-tabular", grids, seeds=200, tuning_seeds=20, points=50
    ).to_frame()
    errors = frame.set_index("evaluator").projected_error[["TD", "TDRC", "TDC", "GTD2"]]
    order = ", ".join(f"{name} {error:.4f}" for name, error in errors.items())
    yield Check(f"tabular walk, least gap in {order}", errors.diff().min(), least=0)


def checks():
    rows = [*collision(), *long_walk()]
    print(text_table(("figure", "ours", "published"), [(x, f"{y:.3f}", z) for x, y, z in rows]))
    gaps = [max(found.low - published, published - found.high, 0) for _, found, published in rows]
    yield Check("largest distance of a published figure from our interval", max(gaps), most=READING)
    yield from baird()
    yield from tabular_walk()


if __name__ == "__main__":
    report(checks())
