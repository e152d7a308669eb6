"""Small decision processes whose values can be solved exactly, and logs of them."""

from dataclasses import dataclass

import numpy as np

import kerneltd as ktd


@dataclass
class Process:
    """Episodes start in state 0. A move to the state after the last one ends them."""

    moves: np.ndarray  # (S, A, S + 1)
    rewards: np.ndarray  # (S, A), to which standard normal noise is added

    @classmethod
    def random(cls, seed, states=6, actions=3):
        rng = np.random.default_rng(seed)
        moves = rng.dirichlet(np.ones(states + 1), (states, actions))
        return cls(moves, rng.normal(1, 1, (states, actions)))

    def policy(self, seed):
        return np.random.default_rng(seed).dirichlet(np.ones(self.moves.shape[1]), len(self.moves))

    def action_values(self, policy, gamma, horizon=2000):
        q = np.zeros_like(self.rewards)
        for _ in range(horizon):
            q = self.rewards + gamma * self.moves[:, :, :-1] @ (policy * q).sum(axis=1)
        return q

    def value(self, policy, gamma, horizon=2000):
        return policy[0] @ self.action_values(policy, gamma, horizon)[0]

    def log(self, steps, seed=0, policy=None, noise=1.0):
        rng, (states, actions), here, rows = np.random.default_rng(seed), self.rewards.shape, 0, []
        policy = np.full((states, actions), 1 / actions) if policy is None else np.asarray(policy)
        acts, moves = policy.cumsum(axis=1), self.moves.cumsum(axis=2)
        for first, second in rng.random((steps, 2)):
            action = acts[here].searchsorted(first)
            there = moves[here, action].searchsorted(second)
            rows.append((here, action, there))
            here = there % states
        here, action, there = np.array(rows).T
        rewards = self.rewards[here, action] + noise * rng.normal(size=steps)
        return ktd.Transitions(
            here,
            rewards,
            there,
            there == states,
            actions=action,
            action_probabilities=policy[here, action],
        )


@dataclass
class Steer:
    """For x' = 0.8x + a + noise and the reward −x², it takes a = −gain·x + noise."""

    gain: float
    noise: float = 0.0

    def sample(self, x, rng):
        return -self.gain * x + self.noise * rng.normal(size=x.shape)

    def value(self, gamma, horizon=2000):
        variance, total = 1.0, 0.0
        for step in range(horizon):
            total -= gamma**step * variance
            variance = (0.8 - self.gain) ** 2 * variance + self.noise**2 + 0.3**2
        return total

    def log(self, episodes=100, length=30, seed=0):
        rng = np.random.default_rng(seed)
        states, actions = [rng.normal(size=(episodes, 1))], []
        for _ in range(length):
            actions.append(self.sample(states[-1], rng))
            states.append(0.8 * states[-1] + actions[-1] + 0.3 * rng.normal(size=(episodes, 1)))
        here, there, taken = (
            np.stack(x, 1).reshape(-1, 1) for x in (states[:-1], states[1:], actions)
        )
        cut = np.arange(len(here)) % length == length - 1
        return ktd.Transitions(here, -(here[:, 0] ** 2), there, truncated=cut, actions=taken)


def bandit(states, actions, rewards, **options):
    return ktd.Transitions(
        states, rewards, states, np.ones(len(rewards)), actions=actions, **options
    )


def episodes_of(states, actions, rewards, ends="terminated", **options):
    """From arrays with a row for each episode. ``states`` has one step more than the others."""
    here, there = (x.reshape(-1, *x.shape[2:]) for x in (states[:, :-1], states[:, 1:]))
    last = np.arange(rewards.size) % rewards.shape[1] == rewards.shape[1] - 1
    options |= {ends: last, "actions": actions.ravel()}
    return ktd.Transitions(here, rewards.ravel(), there, **options)


def changed(log, **columns):
    return ktd.Transitions(**vars(log) | columns)


def covers(value, truth):
    return value.low <= truth <= value.high


def half_width(value):
    return (value.high - value.low) / 2


def doubts(*arguments, **options):
    value = ktd.policy_value(*arguments, **options)
    assert not value.reliable
    assert "UNRELIABLE" in str(value)
    return " ".join(value.warnings)
