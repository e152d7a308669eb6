"""Why every estimator is poor on Acrobot: python benchmarks/acrobot.py

It varies the data and the centres, and measures how much the true value changes between close
states. MountainCar, where the estimators do well, is the control.
"""

import gymnasium as gym
import numpy as np
import tasks
from scipy.spatial import KDTree

import kerneltd as ktd
from kerneltd.analysis.reporting.tables import text_table

SETTINGS = [(20_000, 200), (20_000, 800), (20_000, 2400), (100_000, 800), (100_000, 2400)]


def column(task):
    target = tasks.truth(task)
    data = ktd.collect(gym.make(tasks.TASKS[task]), 100_000, tasks.make_policy(task, 0))
    for steps, rank in SETTINGS:
        agent = ktd.KernelLSTD(tasks.GAMMA, rank=rank)
        agent.update_batch(data[:steps])
        yield tasks.score(agent.predict(target.observations), target)
    spread = target.observations.std(axis=0)
    states = target.observations / spread
    yield np.median(KDTree(data.observations[:20_000] / spread).query(states)[0])
    nearest = KDTree(states).query(states, 2)[1][:, 1]
    gaps = np.mean((target.values - target.values[nearest]) ** 2) / 2 - target.noise
    yield gaps / (target.values.var() - target.noise)


if __name__ == "__main__":
    labels = [f"score with {steps:,} steps and {rank:,} centres" for steps, rank in SETTINGS]
    labels.append("median distance to the nearest of 20,000 states, in standard deviations")
    labels.append("share of V's variance between nearest neighbours among the test states")
    columns = ([f"{x:.2g}" for x in column(task)] for task in ("Acrobot", "MountainCar"))
    print(text_table(("", "Acrobot", "MountainCar"), zip(labels, *columns, strict=True)))
