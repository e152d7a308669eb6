"""Small decision problems like those of medicine, operations and marketing, with known values.

Each has a logging policy that depends on the state, and two policies to value. Those in `HELD_OUT`
played no part in choosing any default.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import kerneltd as ktd


@dataclass
class Choosing:
    """It draws from the softmax of some scores, or with no temperature takes the best."""

    scores: object
    temperature: float = 0.0
    exploration: float = 0.0

    def probabilities(self, x):
        scores = self.scores(np.asarray(x, float))
        count = scores.shape[1]
        if self.temperature:
            table = softmax(scores / self.temperature, axis=1)
        else:
            table = np.eye(count)[scores.argmax(axis=1)]
        return (1 - self.exploration) * table + self.exploration / count

    def draw(self, x, rng):
        return (rng.random((len(x), 1)) > self.probabilities(x).cumsum(axis=1)[:, :-1]).sum(axis=1)


@dataclass
class Dosing:
    mean: object
    noise: float = 0.0

    def sample(self, x, rng):
        return (self.mean(np.asarray(x, float)) + self.noise * rng.normal(size=len(x)))[:, None]

    def draw(self, x, rng):
        return self.sample(x, rng)[:, 0]


def scores(*columns):
    return np.column_stack(np.broadcast_arrays(*columns))


class Simulator:
    """``length`` is the time limit. With ``is_final``, reaching it terminates."""

    gamma, horizon, is_final, categories = 1.0, None, False, ()
    episodes: int
    length: int

    def observe(self, state):
        return state

    def steps(self, policy, state, length, rng):
        alive = np.arange(len(state))
        for step in range(length):
            action = policy.draw(self.observe(state), rng)
            after, reward, ended = self.step(state, action, rng)
            ended = np.broadcast_to(ended, len(state)) | (self.is_final and step == self.length - 1)
            yield step, alive, self.observe(state), action, reward, self.observe(after), ended
            if not len(alive := alive[~ended]):
                return
            state = after[~ended]

    def log(self, seed):
        rng = np.random.default_rng(seed)
        rows = self.steps(self.logger, self.reset(self.episodes, rng), self.length, rng)
        parts = [(np.full(len(row[1]), row[0]), *row[1:]) for row in rows]
        step, episode, *columns = map(np.concatenate, zip(*parts, strict=True))
        order = np.lexsort((step, episode))
        here, action, reward, there, ended = (column[order] for column in columns)
        if self.categories:
            kinds = {f"x{j}": "category" for j in self.categories}
            here, there = (pd.DataFrame(x).add_prefix("x").astype(kinds) for x in (here, there))
        cut = (step[order] == self.length - 1) & ~ended
        return ktd.Transitions(here, reward, there, ended, cut, actions=action)

    def value(self, policy, steps=4_000_000):
        """By Monte Carlo, until the discount has fallen to a thousandth."""
        length = self.horizon or (self.length if self.gamma == 1 else int(-7 / np.log(self.gamma)))
        count, rng = min(steps // min(length, 20), 1_000_000), np.random.default_rng(10**6)
        rows = self.steps(policy, self.reset(count, rng), length, rng)
        return sum(self.gamma**step * reward.sum() for step, _, _, _, reward, *_ in rows) / count

    @property
    def discount(self):
        """For state values, where a horizon becomes the discount that looks as far ahead."""
        return 1 - 1 / self.horizon if self.horizon else self.gamma

    def state_values(self, count=300, rollouts=400):
        """The logging policy's values by Monte Carlo, at states that it visits."""
        rng, visited = np.random.default_rng(10**6), []
        state = self.reset(count, rng)
        for _ in range(self.length):
            visited.append(state)
            after, _, ended = self.step(state, self.logger.draw(self.observe(state), rng), rng)
            state = after[~np.broadcast_to(ended, len(state))]
        states = rng.permutation(np.concatenate(visited))[:count]
        length = self.length if self.discount == 1 else int(-7 / np.log(self.discount))
        returns = np.zeros(count * rollouts)
        for step, alive, _, _, reward, *_ in self.steps(
            self.logger, states.repeat(rollouts, 0), length, rng
        ):
            returns[alive] += self.discount**step * reward
        returns = returns.reshape(count, rollouts)
        variances = returns.var(axis=1, ddof=1) / rollouts
        return ktd.MonteCarloValues(self.observe(states), returns.mean(axis=1), variances)


class Vitals(Simulator):
    """Twenty vital signs show two hidden ailments. Three treatments, and survival at the end."""

    episodes, length = 800, 200
    loadings = np.random.default_rng(1).normal(size=(4, 20)) / 2
    reading = np.linalg.pinv(loadings)

    def __init__(self):
        def need(x):
            infection, shock = (x @ self.reading[:, :2]).T
            return scores(0.3, infection, shock)

        self.logger = Choosing(need, 2.0, 0.1)
        self.targets = Choosing(need), Choosing(lambda x: scores(0, x[:, 0] * 0 + 0.5, -1), 0.7)

    def reset(self, count, rng):
        hidden = rng.normal([0.5, 0.5, 0, 0], 0.8, (count, 4))
        return np.c_[hidden, hidden @ self.loadings + 0.1 * rng.normal(size=(count, 20))]

    def observe(self, state):
        return state[:, 4:]

    def step(self, state, action, rng):
        hidden = 0.9 * state[:, :4] + 0.3 * rng.normal(size=(len(state), 4))
        for k in (0, 1):
            hidden[:, k] += 0.15 - (action == k + 1) * (0.9 * expit(3 * state[:, k]) - 0.25)
        severity, luck = (
            np.logaddexp(2 * hidden[:, 0], 2 * hidden[:, 1]) / 2,
            rng.random(len(state)),
        )
        dies, leaves = (
            luck < 0.3 * expit(2.5 * severity - 3.5),
            luck > 1 - 0.3 * expit(1 - 2 * severity),
        )
        signs = hidden @ self.loadings + 0.1 * rng.normal(size=(len(state), 20))
        return np.c_[hidden, signs], leaves * 1.0, dies | leaves


class Dose(Simulator):
    """A drug's level pays only within a narrow window, and heavier patients need more."""

    episodes, length, horizon = 300, 15, 15
    logger = Dosing(lambda x: 0.45 + 0.1 * x[:, 1] - 0.15 * (x[:, 0] - 1), 0.25)
    targets = (
        Dosing(lambda x: (1 - 0.6 * x[:, 0]).clip(0, 0.9) * np.exp(0.2 * x[:, 1])),
        Dosing(lambda x: 0.55 + 0.05 * x[:, 1], 0.1),
    )

    def reset(self, count, rng):
        return np.c_[rng.uniform(0.3, 1.2, count), rng.normal(size=(count, 3))]

    def step(self, x, dose, rng):
        level = 0.6 * x[:, 0] + dose * np.exp(-0.2 * x[:, 1]) + 0.08 * rng.normal(size=len(x))
        reward = np.exp(-(((level - 1) / 0.25) ** 2) / 2) + 0.2 * rng.normal(size=len(x))
        return np.c_[level, x[:, 1:3], rng.normal(size=len(x))], reward, False


class Stock(Simulator):
    """Whole units of stock and orders, and a demand that follows four seasons."""

    episodes, length, gamma = 100, 48, 0.9

    def __init__(self):
        def up_to(level):
            return lambda x: -np.abs(np.arange(7) - (level(x) - x[:, 0]).clip(0, 6)[:, None])

        self.logger = Choosing(up_to(lambda x: 8), 1.5, 0.1)
        self.targets = Choosing(up_to(lambda x: 3 + self.demand(x))), Choosing(up_to(lambda x: 5))

    def demand(self, x):
        return np.array([1, 3, 5, 3])[x[:, 1].astype(int)]

    def reset(self, count, rng):
        return rng.integers([8, 4], size=(count, 2))

    def step(self, x, order, rng):
        held, wanted = np.minimum(x[:, 0] + order, 20), rng.poisson(self.demand(x))
        sold = np.minimum(held, wanted)
        reward = 3 * sold - order - 0.3 * (held - sold) - 1.0 * (wanted - sold)
        return np.c_[held - sold, (x[:, 1] + 1) % 4], reward, False


class Maintenance(Simulator):
    """Wear brings rare and costly failures. A repair is cheap, and a replacement thorough."""

    episodes, length, gamma = 100, 50, 0.95
    logger = Choosing(lambda x: scores(3.0, 2 * x[:, 0], 2.5 * x[:, 0] - 1.5), 1.0)
    targets = (
        Choosing(lambda x: scores(0.55, x[:, 0], 2 * x[:, 0] - 1.2)),
        Choosing(lambda x: scores(1.1, -1, x[:, 0]), 0.1),
    )

    def reset(self, count, rng):
        return np.c_[rng.uniform(0, 0.6, count), rng.normal(size=(count, 2))]

    def step(self, x, action, rng):
        wear = x[:, 0] * np.array([1, 0.4, 0])[action]
        fails = rng.random(len(x)) < 0.4 * expit(5 * wear - 6.5)
        wear = ~fails * (wear + rng.gamma(2, 0.06 * np.exp(0.3 * x[:, 1])))
        others = 0.8 * x[:, 1:] + 0.6 * rng.normal(size=(len(x), 2))
        return np.c_[wear, others], -np.array([0, 1, 3])[action] - 25.0 * fails, False


class Churn(Simulator):
    """Customers of three plans and six regions, whose spending has a heavy tail."""

    episodes, length, gamma, categories = 600, 24, 0.95, (0, 1)
    logger = Choosing(lambda x: scores(1.0, -0.5 * x[:, 2], 0.3 * np.log(x[:, 3]) - 0.3), 1.0)
    targets = (
        Choosing(lambda x: scores(0.1, (x[:, 0] == 0) * 1.0 - 0.5, -x[:, 2])),
        Choosing(lambda x: scores(x[:, 0] * 0 + 1, 0, 0)),
    )

    def reset(self, count, rng):
        kinds = rng.integers([3, 6], size=(count, 2))
        return np.c_[kinds, rng.normal(size=count), rng.lognormal(0.3 * kinds[:, 0], 0.7)]

    def step(self, x, action, rng):
        risk = -2.2 - 0.8 * x[:, 2] + np.array([0.2, -0.3, 0, 0.4, -0.2, 0])[x[:, 1].astype(int)]
        risk -= (action == 1) * (0.2 + 1.0 * (x[:, 0] == 0))
        mood = 0.7 * x[:, 2] + (action == 2) * 0.8 * (x[:, 2] < 0) + 0.5 * rng.normal(size=len(x))
        paid = x[:, 3] * rng.lognormal(-0.125, 0.5, len(x)) * (1 - 0.2 * (action == 1))
        after = np.c_[x[:, :2], mood, x[:, 3]]
        return after, paid - 0.3 * (action == 2), rng.random(len(x)) < expit(risk)


class Offers(Simulator):
    """One decision among twenty offers, from ten features."""

    episodes, length, is_final, actions, width = 5000, 1, True, 20, 10

    def __init__(self):
        rng = np.random.default_rng(2)
        self.slopes, habits, errors = (
            rng.normal(size=(3, self.width, self.actions)) / self.width**0.5
        )
        self.levels = rng.normal(0, 0.3, self.actions)
        self.logger = Choosing(lambda x: x @ (habits + self.slopes / 2), 1.5, 0.1)
        self.targets = (
            Choosing(lambda x: x @ (self.slopes + errors / 2) + self.levels),
            Choosing(lambda x: x @ errors, 0.7),
        )

    def reset(self, count, rng):
        return rng.normal(size=(count, self.width))

    def step(self, x, offer, rng):
        appeal = np.einsum("nd,dn->n", x, self.slopes[:, offer]) + self.levels[offer]
        return x, 1.0 * (rng.random(len(x)) < expit(appeal + 0.5 * x[:, 0] - 1)), True


class Trial(Simulator):
    """Three stages of treatment, and an outcome at the end. The stage is not observed."""

    episodes, length, is_final = 1200, 3, True
    logger = Choosing(lambda x: scores(0, 0.8 * x[:, 1] - 0.4 * x[:, 0]), 1.0)
    targets = Choosing(lambda x: scores(0, x[:, 1] + 0.3)), Choosing(lambda x: scores(0, x[:, 2]))

    def reset(self, count, rng):
        return np.c_[rng.normal(size=(count, 5)), np.zeros(count)]

    def observe(self, state):
        return state[:, :5]

    def step(self, x, treated, rng):
        noise = rng.normal(size=(len(x), 4))
        health = 0.8 * x[:, 0] + treated * (0.6 * x[:, 1] + 0.2) + 0.2 * x[:, 3] + 0.5 * noise[:, 0]
        after = np.c_[health, 0.6 * x[:, 1:3] + 0.8 * noise[:, 1:3], x[:, 3:5], x[:, 5] + 1]
        return after, (x[:, 5] == 2) * (health + 0.3 * health.clip(max=0) + noise[:, 3]), False


class Thermostat(Simulator):
    """Five long runs of a room, with the heating off, low or high."""

    episodes, length, gamma = 5, 1000, 0.95
    logger = Choosing(lambda x: np.outer(20 - x[:, 0], [-1, 0, 1]), 2.5, 0.1)
    targets = (
        Choosing(lambda x: -np.abs(0.9 * x[:, :1] + 0.1 * x[:, 1:2] + np.arange(3) - 20.8)),
        Choosing(lambda x: scores(x[:, 0] - 20, -9, 0)),
    )

    def reset(self, count, rng):
        return np.c_[rng.normal(20, 0.5, count), rng.normal(10, 1, count), np.zeros(count)]

    def step(self, x, heat, rng):
        noise = rng.normal(size=(len(x), 3))
        room = 0.9 * x[:, 0] + 0.1 * x[:, 1] + heat + 0.3 * noise[:, 0]
        after = np.c_[room, 1 + 0.9 * x[:, 1] + noise[:, 1], 0.8 * x[:, 2] + 0.6 * noise[:, 2]]
        return after, -np.abs(room - 21) - 0.3 * heat * np.exp(0.4 * x[:, 2]), False


class Triage(Simulator):
    """One decision among ten wards, from thirty features. Only the right ward pays."""

    episodes, length, is_final = 5000, 1, True
    centres = np.random.default_rng(3).normal(0, 0.55, (10, 30))

    def __init__(self):
        self.logger = Choosing(lambda x: x[:, :8] @ self.centres[:, :8].T, 2.5, 0.3)
        self.targets = (
            Choosing(lambda x: x @ self.centres.T - np.square(self.centres).sum(axis=1) / 2),
            Choosing(lambda x: x[:, 15:] @ self.centres[:, 15:].T, 1.0),
        )

    def reset(self, count, rng):
        ward = rng.integers(10, size=count)
        return np.c_[ward, self.centres[ward] + rng.normal(size=(count, 30))]

    def observe(self, state):
        return state[:, 1:]

    def step(self, state, ward, rng):
        return state, 1.0 * (ward == state[:, 0]), True


class Catalogue(Offers):
    """One decision among fifty items, from fifteen features, with spending as the reward."""

    episodes, actions, width = 6000, 50, 15

    def step(self, x, item, rng):
        appeal = np.einsum("nd,dn->n", x, self.slopes[:, item]) + self.levels[item]
        return x, np.logaddexp(0, appeal) + np.sin(x[:, 1]) + rng.normal(size=len(x)), True


class Pricing(Simulator):
    """A continuous price. Customers remember past prices, and a rival's price drifts."""

    episodes, length, gamma = 150, 30, 0.9
    logger = Dosing(lambda x: 1.0 + 0.3 * (x[:, 1] - 1) + 0.1 * x[:, 2], 0.25)
    targets = (
        Dosing(lambda x: 0.6 + 0.3 * x[:, 0] + 0.3 * x[:, 1]),
        Dosing(lambda x: 0.85 + 0 * x[:, 0], 0.1),
    )

    def reset(self, count, rng):
        return np.c_[rng.normal(1, 0.15, (count, 2)), rng.normal(size=count)]

    def step(self, x, price, rng):
        demand = 10 * expit(1.5 * (x[:, 0] + x[:, 1]) - 2.5 * price + 0.4 * x[:, 2] - 0.3)
        noise = rng.normal(size=(len(x), 2))
        after = 0.7 * x[:, 0] + 0.3 * price, 0.2 + 0.8 * x[:, 1] + 0.1 * noise[:, 0]
        return (
            np.c_[*after, 0.5 * x[:, 2] + noise[:, 1]],
            (price - 0.4) * rng.poisson(demand),
            False,
        )


class Queue(Simulator):
    """Two queues share a server, and overtime can be bought."""

    episodes, length, horizon = 200, 25, 25
    logger = Choosing(lambda x: scores(0.3 * x[:, 0], 0.3 * x[:, 1], 0.25 * x.sum(axis=1) - 1), 1.0)
    targets = (
        Choosing(lambda x: scores(2 * x[:, 0], x[:, 1], 9.0 * (x.min(axis=1) > 1) * x.max(axis=1))),
        Choosing(lambda x: scores(x[:, 0], x[:, 1], -1), 0.5, 0.1),
    )

    def reset(self, count, rng):
        return rng.poisson(2, (count, 2))

    def step(self, x, action, rng):
        served = rng.poisson(2.0, x.shape) * np.c_[action != 1, action != 0]
        after = ((x - served).clip(0) + rng.poisson(0.75, x.shape)).clip(max=15)
        return after, -(after @ [1.0, 0.5]) - 2.0 * (action == 2), False


class Tutoring(Simulator):
    """Pupils of four styles get one of four kinds of exercise, until they pass or give up."""

    episodes, length, categories = 600, 300, (0,)
    logger = Choosing(lambda x: np.outer(x[:, 1] - 0.5, [-1, -0.3, 0.3, 1]), 1.0, 0.2)
    targets = (
        Choosing(lambda x: 1.0 * (x[:, :1] == np.arange(4)) - np.outer(x[:, 2], [0, 0, 0, 0.6])),
        Choosing(lambda x: np.outer(x[:, 1] - 0.5, [1, 0.3, -0.3, -1]), 1.0),
    )

    def reset(self, count, rng):
        return np.c_[
            rng.integers(4, size=count), rng.normal(0, 0.4, count), rng.normal(size=(count, 4))
        ]

    def step(self, x, kind, rng):
        noise, luck = rng.normal(size=(len(x), 2)), rng.random(len(x))
        skill = x[:, 1] + 0.08 + 0.25 * (kind == x[:, 0]) + 0.02 * x[:, 3] + 0.15 * noise[:, 0]
        tired = 0.7 * x[:, 2] + 0.2 * (kind - 1.5) + 0.5 * noise[:, 1]
        passes, leaves = luck < 0.6 * expit(4 * skill - 5), luck > 1 - 0.2 * expit(tired - 1)
        return np.c_[x[:, 0], skill, tired, x[:, 3:]], passes - 0.02, passes | leaves


DEVELOPMENT = Vitals, Dose, Stock, Maintenance, Churn, Offers, Trial, Thermostat
HELD_OUT = Triage, Catalogue, Pricing, Queue, Tutoring
SIMULATORS = {kind.__name__: kind() for kind in (*DEVELOPMENT, *HELD_OUT)}
