"""Value a trained d3rlpy algorithm on its own data set: python benchmarks/d3rlpy_policy.py

d3rlpy pins Gymnasium 1.0, so this runs in an environment of its own: pip install . d3rlpy
"""

import sys
import tempfile
from pathlib import Path

import d3rlpy
import gymnasium as gym
import numpy as np

import kerneltd as ktd
from kerneltd.analysis.reporting.tables import text_table

GAMMA, STEPS = 0.9, 10_000


class Balance:
    def probabilities(self, x):
        right = x[:, 2] + x[:, 3] / 2 > 0
        return np.where(np.c_[~right, right], 0.6, 0.4)


class Damp:
    def sample(self, x, rng):
        return np.clip(-x[:, 2:] / 2 + rng.normal(size=(len(x), 1)), -2, 2)


TASKS = {
    "CartPole-v1": (Balance(), d3rlpy.algos.DiscreteCQLConfig(gamma=GAMMA, learning_rate=1e-3)),
    "Pendulum-v1": (
        Damp(),
        d3rlpy.algos.BCConfig(action_scaler=d3rlpy.preprocessing.MinMaxActionScaler()),
    ),
}


def measure(name):
    env, (logger, config) = gym.make(name), TASKS[name]
    log = ktd.collect(env, STEPS, logger)
    arrays = log.observations, log.actions, log.rewards.astype(np.float32), log.terminated
    dataset = d3rlpy.dataset.MDPDataset(*arrays, timeouts=log.truncated & ~log.terminated)
    d3rlpy.seed(0)
    algorithm = config.create()
    silent = {"logger_adapter": d3rlpy.logging.NoopAdapterFactory(), "show_progress": False}
    algorithm.fit(dataset, n_steps=1000, n_steps_per_epoch=1000, **silent)
    with tempfile.TemporaryDirectory() as folder:
        with (path := Path(folder) / "dump.h5").open("w+b") as file:
            dataset.dump(file)
        returns = [episode.compute_return() for episode in dataset.episodes]
        for source in (dataset, path):
            np.testing.assert_allclose(ktd.load_dataset(source).episode_returns(), returns, 1e-5)
    logged, run = (ktd.policy_value(source, algorithm, GAMMA) for source in (dataset, env))
    agrees = logged.reliable and logged.low <= run.high and run.low <= logged.high
    shown = (str(ktd.Interval(x.estimate, x.low, x.high)) for x in (logged, run))
    return name, type(algorithm).__name__, *shown, "yes" if agrees else "NO"


def check_doses():
    """d3rlpy calls these actions discrete, as the first episode's are whole numbers."""
    doses = np.r_[np.zeros(10), np.linspace(0.1, 3, 90)][:, None]
    dataset = d3rlpy.dataset.MDPDataset(doses + 1, doses, np.ones(100), np.arange(100) % 10 == 9)
    np.testing.assert_allclose(ktd.load_dataset(dataset).actions.ravel(), doses.ravel(), 1e-6)


if __name__ == "__main__":
    check_doses()
    rows = list(map(measure, TASKS))
    print(
        text_table(("env", "algorithm", "from its data set", "by running it", "they agree"), rows)
    )
    sys.exit(any(row[-1] == "NO" for row in rows))
