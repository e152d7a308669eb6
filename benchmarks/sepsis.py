"""Off-policy values on ICU-Sepsis, from the clinicians' episodes, against exact values.

Run `pip install --no-deps icu-sepsis` first: only its tables are read.
"""

from importlib.util import find_spec
from pathlib import Path

import gymnasium as gym
import numpy as np

import kerneltd as ktd
from kerneltd.analysis.reporting.tables import text_table

LOGS = 10


class Sepsis:
    def __init__(self):
        folder = Path(find_spec("icu_sepsis").origin).parent
        tables = np.load(folder / "envs" / "assets" / "dynamics.npz")
        self.moves, self.pay, self.start = (tables[x] for x in ("tx_mat", "r_mat", "d_0"))
        self.rewards = (self.moves * self.pay).sum(axis=2)
        self.ends = np.arange(len(self.moves)) >= len(self.moves) - 3  # death, survival, and after
        self.clinicians = np.where(self.ends[:, None], 1 / 25, tables["expert_policy"])

    def values(self, policy):
        chain = np.einsum("sa,sat->st", policy, self.moves) * ~self.ends
        return np.linalg.solve(np.eye(len(chain)) - chain, (policy * self.rewards).sum(axis=1))

    def policies(self):
        best = self.clinicians
        for _ in range(12):  # policy iteration
            q = self.rewards + self.moves @ (self.values(best) * ~self.ends)
            best = np.eye(25)[q.argmax(axis=1)]
        blends = {
            f"{x:.0%} optimal": x * best + (1 - x) * self.clinicians for x in (0.1, 0.25, 0.5, 0.75)
        }
        return {
            "clinicians": self.clinicians,
            **blends,
            "optimal": best,
            "uniform": np.full_like(best, 1 / 25),
        }

    def log(self, episodes, seed):
        rng, rows = np.random.default_rng(seed), []
        acts, moves = self.clinicians.cumsum(axis=1), self.moves.cumsum(axis=2)
        for here in rng.choice(len(self.start), episodes, p=self.start):
            while not self.ends[here]:
                action = acts[here].searchsorted(rng.random() * acts[here, -1])
                there = moves[here, action].searchsorted(rng.random() * moves[here, action, -1])
                rows.append((here, action, there))
                here = there
        here, action, there = np.array(rows).T
        return ktd.Transitions(
            here, self.pay[here, action, there], there, self.ends[there], actions=action
        )


class SepsisEnv(gym.Env):
    """The same tables as an env, whose observations are the ids of the states."""

    def __init__(self, task):
        self._task = task
        self.observation_space, self.action_space = map(gym.spaces.Discrete, task.rewards.shape)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._state = self._draw(self._task.start)
        return self._state, {}

    def step(self, action):
        task, here = self._task, self._state
        there = self._state = self._draw(task.moves[here, action])
        return there, float(task.pay[here, action, there]), bool(task.ends[there]), False, {}

    def _draw(self, chances):
        return int(chances.cumsum().searchsorted(self.np_random.random() * chances.sum()))


if __name__ == "__main__":
    task, rows = Sepsis(), []
    policies = task.policies()
    for episodes in (1000, 10_000):
        found = [
            ktd.compare_policies(task.log(episodes, seed), policies, 1) for seed in range(LOGS)
        ]
        for name, policy in policies.items():
            truth, values = task.start @ task.values(policy), [ranking[name] for ranking in found]
            estimate, low, high, reliable, overlap = np.array(
                [(x.estimate, x.low, x.high, x.reliable, x.coverage) for x in values]
            ).T
            missed = reliable * ((truth < low) | (truth > high))
            numbers = truth, estimate.mean(), (high - low).mean() / 2
            counts = int(reliable.sum()), int(missed.sum())
            rows.append(
                (
                    f"{episodes:,}",
                    name,
                    *(f"{x:.3f}" for x in numbers),
                    f"{overlap.mean():.0%}",
                    *counts,
                )
            )
    header = "episodes", "policy", "truth", "mean estimate", "half-width", "overlap"
    print(text_table((*header, f"reliable, of {LOGS}", "reliable but missed"), rows))
