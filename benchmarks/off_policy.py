"""Off-policy values against neural FQE and importance sampling. Truth is Monte Carlo."""

import time

import gymnasium as gym
import logged_tasks
import numpy as np
from joblib import Parallel, delayed
from neural_fqe import neural_fqe
from scipy.stats import gmean, spearmanr
from tasks import GAMMA, memory

import kerneltd as ktd
from kerneltd.analysis.reporting.tables import text_table

SEEDS, TARGETS = range(3), range(1, 5)


@memory.cache
def fqe(task, seed, index):
    data, policy = logged_tasks.log(task, seed), logged_tasks.policies(task)[index]
    return neural_fqe(data, policy, GAMMA, seed)


def timed(function, *arguments):
    began = time.process_time()
    return function(*arguments), time.process_time() - began


def measure(task):
    """A row of the table, and the figures that are pooled over the tasks."""
    policies = {str(index): logged_tasks.policies(task)[index] for index in TARGETS}
    truth, returns, noise = np.array([logged_tasks.truth(task, index) for index in TARGETS]).T
    logs = [logged_tasks.log(task, seed) for seed in SEEDS]
    bare = [ktd.Transitions(**vars(log) | {"action_probabilities": None}) for log in logs]
    rankings, seconds = zip(
        *(timed(ktd.compare_policies, x, policies, GAMMA) for x in bare), strict=True
    )
    ours, high, reliable = (
        np.array([[getattr(ranking[name], field) for name in policies] for ranking in rankings])
        for field in ("estimate", "high", "reliable")
    )
    neural = np.array([[fqe(task, seed, index) for index in TARGETS] for seed in SEEDS])
    speed = np.mean(seconds) / (
        len(TARGETS) * timed(neural_fqe, logs[0], policies["1"], GAMMA, 0)[1]
    )

    def error(estimates):
        return np.sqrt(np.mean((estimates - truth) ** 2)) / np.ptp(truth)

    def scored(estimates):
        rank = np.mean([spearmanr(row, truth).statistic for row in estimates])
        return f"{error(estimates):.1%} ({rank:.2f})"

    sampled = episodic = ""
    if logs[0].action_probabilities is not None:
        sampled = scored(
            np.array([[importance_sampling(x, y) for y in policies.values()] for x in logs])
        )
        found = ktd.compare_policies(
            bare[0], policies, 1, gym.spec(logged_tasks.ENVS[task]).max_episode_steps
        )
        misses = [found[name].estimate / x - 1 for name, x in zip(policies, returns, strict=True)]
        episodic = ", ".join(f"{miss:+.0%}" for miss in misses)
    ratio = max(error(ours), 0.01) / max(error(neural), 0.01)
    covered = np.mean(np.abs(ours - truth) <= np.hypot(high - ours, 1.645 * noise))
    width = np.mean(high - ours) / np.ptp(truth) / max(error(ours), 0.01)
    row = task, scored(ours), scored(neural), sampled, f"{ratio:.2f}", f"{speed:.2f}"
    row += f"{covered:.0%}", f"{width:.1f}", f"{reliable.mean():.0%}", episodic
    print(*row, sep=" | ", flush=True)
    return row, (ratio, covered, width, reliable.mean())


def importance_sampling(log, policy):
    """Weighted and per decision. A cut episode's last reward is taken to go on for ever."""
    chances = policy.probabilities(log.observations)[np.arange(len(log)), log.actions]
    episodes = np.split(np.arange(len(log)), np.flatnonzero(log.ends())[:-1] + 1)[:-1]
    ratios, rewards = np.ones((len(episodes), 1001)), np.zeros((len(episodes), 1001))
    for i, rows in enumerate(episodes):
        ratios[i, : len(rows)] = chances[rows] / log.action_probabilities[rows]
        rewards[i] = log.rewards[rows[-1]] * ~log.terminated[rows[-1]]
        rewards[i, : len(rows)] = log.rewards[rows]
    weights = ratios.cumprod(axis=1)
    return GAMMA ** np.arange(1001) @ (
        (weights * rewards).sum(axis=0) / weights.sum(axis=0).clip(1e-300)
    )


if __name__ == "__main__":
    rows, pooled = zip(
        *Parallel(-1)(delayed(measure)(task) for task in logged_tasks.ENVS), strict=True
    )
    header = "task", "ours", "neural FQE", "importance sampling", "error ratio", "time ratio"
    print(text_table((*header, "covered", "half-width", "reliable", "episode return"), rows))
    ratio, covered, width, reliable = np.array(pooled).T
    print(
        f"error ratio {gmean(ratio):.2f}, covered {covered.mean():.0%}, half-width "
        f"{width.mean():.1f}, reliable {reliable.mean():.0%}"
    )
