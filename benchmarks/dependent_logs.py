"""Logs as firms and clinics keep them, and two published designs, with known values.

Each task has two policies. The first, "idle", gains nothing over the logging policy. Those in
`HELD_OUT` played no part in choosing any default.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

import kerneltd as ktd

OBSERVED = ["x0", "x1"]
DAYS, CUSTOMERS, POPULATION = 120, 80, 400_000


@dataclass
class Table:
    """A policy that is given by its table of probabilities."""

    probabilities: object


@dataclass
class Campaign:
    """Action 0 is nothing, 1 an offer that gains nothing in total, and 2 a gift that helps some.

    Each field adds one feature to an otherwise tidy log.
    """

    length: int = 1
    trend: str = ""  # the offer is rolled out while sales change: "slope", "season" or "weekend"
    hidden_date: bool = False  # the log has the logging policy's probabilities, and no date
    delay: int = 0  # the offer only brings a sale forward by so many steps
    clusters: bool = False  # customers come back, and differ in their spending and their offers
    lost: bool = False  # the last outcome is lost, more often for some states and actions
    weights: bool = False  # states and rewards are few, and like episodes are counted
    churn: bool = False  # half are loyal, so that churn falls with tenure, and records are cut
    barred: bool = False  # the gift is never given above a reading

    gamma = 1.0

    @property
    def horizon(self):
        return self.length if self.churn else None

    @property
    def targets(self):
        def idle(x):
            gift = self.gift(x)
            return np.c_[0 * gift, 1 - gift, gift]

        def aimed(x):
            return np.eye(3)[2 * ((x[:, 1] > 0) & (self.gift(x) > 0))]

        return Table(idle), Table(aimed)

    @property
    def undetermined(self):
        """A policy whose value the log does not determine, if there is one."""
        return Table(lambda x: np.eye(3)[np.full(len(x), 2)]) if self.barred else None

    def gift(self, x):
        return 0.6 * expit(0.7 * x[:, 0]) * ((x[:, 0] < 1) | (not self.barred))

    def calendar(self, day):
        """The level of sales, and the log odds of the offer."""
        phase, weekend = day / DAYS, day % 7 >= 5
        return {
            "": (0, 0),
            "slope": (1.2 * phase, 4 * (phase - 0.5)),
            "season": (0.5 * np.sin(2 * np.pi * phase), 1.5 * np.sin(2 * np.pi * phase + 0.4)),
            "weekend": (0.7 * weekend, 2.0 * weekend - 0.6),
        }[self.trend]

    def seen(self, x):
        return x.round().clip(-1, 1) if self.weights or self.hidden_date else x

    def run(self, policy, count, rng, customers):
        """A row for each step of ``count`` episodes. A policy of None is the logging policy."""
        who, start = rng.integers(customers, size=count), rng.integers(DAYS, size=count)
        spending, habit = (self.clusters * rng.normal(0, 0.7, (2, customers)))[:, who]
        x, loyal = self.seen(rng.normal(size=(count, 2))), rng.random(count) < 0.5
        offers, alive, parts = [np.zeros(count)] * self.delay, np.ones(count, bool), []
        for step in range(self.length):
            level, odds = self.calendar(start + step)
            gift, offer = self.gift(x), expit(odds + habit + 0 * x[:, 0])
            table = np.c_[(1 - gift) * (1 - offer), (1 - gift) * offer, gift]
            table = table if policy is None else policy.probabilities(x)
            action = (rng.random((count, 1)) > table.cumsum(axis=1)[:, :-1]).sum(axis=1)
            offers.append(1.0 * (action == 1))
            mean = np.sin(x[:, 0]) + (action == 2) * (0.8 * np.tanh(x[:, 1]) + 0.1) + level
            if self.delay:
                repaid = offers[-1 - self.delay] * self.length / (self.length - self.delay)
                mean += 0.5 * (offers[-1] - repaid)
            reward = mean + spending + rng.normal(0, 0.7, count) + 2 * self.churn
            reward = 1.0 * (reward > 0.5) if self.weights else reward
            leaves = rng.random(count) < self.churn * np.where(loyal, 0.03, 0.35)
            ends = leaves | (step == self.length - 1 and not self.churn)
            row = {"episode": np.arange(count), "step": step, "day": start + step, "customer": who}
            row |= {"x0": x[:, 0], "x1": x[:, 1], "action": action, "reward": reward}
            row |= {"terminated": ends, "chance": table[np.arange(count), action]}
            parts.append(pd.DataFrame(row)[alive])
            drift = np.c_[0.3 * (action == 2), np.zeros(count)]
            x, alive = self.seen(0.6 * x + drift + rng.normal(0, 0.8, (count, 2))), alive & ~ends
        return pd.concat(parts).sort_values(["episode", "step"])

    def value(self, policy):
        """By Monte Carlo, with the same random numbers for every policy."""
        steps = self.run(policy, POPULATION, np.random.default_rng(10**6), POPULATION)
        return steps.reward.sum() / POPULATION

    def log(self, seed):
        rng = np.random.default_rng(seed)
        steps = 30_000 if self.weights or self.hidden_date else 5000 if self.churn else 2500
        table = self.run(None, count := steps // self.length, rng, CUSTOMERS)
        columns, options = {"observations": OBSERVED}, {}
        if self.churn:
            table = table[table.step < rng.integers(1, 2 * self.length, count)[table.episode]]
        if self.lost:  # The rewards are logged to a tenth.
            chance = expit(-1.3 + table.x0 + 0.8 * (table.action == 1))
            is_lost = table.terminated & (rng.random(len(table)) < chance)
            table["reward"] = (table.reward.round(1) + 0).astype(str).mask(is_lost, "lost")
            options["outcomes"] = {"lost": None}
        kept = ["episode", "step", *OBSERVED, "action", "reward", "terminated"]
        if self.hidden_date:
            kept, columns["action_probabilities"] = [*kept, "chance"], "chance"
        elif self.trend:
            table["date"] = pd.Timestamp("2025-01-06") + pd.to_timedelta(table.day, "D")
            kept.append("date")
        if self.clusters:
            kept, columns["cluster"] = [*kept, "customer"], "customer"
        if self.weights:
            table, columns["weights"] = counted(table[kept]), "episodes like it"
            kept.append("episodes like it")
        return ktd.load_dataset(table[kept], columns=columns, **options)


def counted(table):
    """One of each kind of episode, with the number of that kind."""
    rows = pd.util.hash_pandas_object(table.drop(columns="episode"), index=False)
    kinds = (rows // 2**8).groupby(table.episode.to_numpy()).sum()
    first = kinds.drop_duplicates()
    table = table[table.episode.isin(first.index)]
    return table.assign(**{"episodes like it": table.episode.map(first.map(kinds.value_counts()))})


@dataclass
class Constant:
    dose: float

    def sample(self, x, rng):
        return np.full((len(x), 1), self.dose)


@dataclass
class Threshold:
    """A dose costs by its size, and works only from 1 on. The second policy stays just below."""

    length: int = 1
    clusters: bool = False
    gamma, horizon, undetermined = 1.0, None, None
    # The logged doses have the mean 1 and are over it half of the time. With a cost of 0.3 they
    # earn 0.2 a step, which a dose from 1 on beats, so the idle policy is a low dose.
    targets = Constant(0.6), Constant(0.9)

    def run(self, policy, count, rng, customers):
        who, x, parts = rng.integers(customers, size=count), rng.normal(size=(count, 2)), []
        level = self.clusters * rng.normal(0, 0.4, customers)[who]
        for step in range(self.length):
            dose = 1 + 0.2 * x[:, 0] + rng.normal(0, 0.5, count)
            dose = dose if policy is None else np.full(count, policy.dose)
            reward = 0.5 * x[:, 0] + (dose > 1) - 0.3 * dose + level + rng.normal(0, 0.5, count)
            row = {"episode": np.arange(count), "step": step, "customer": who, "action": dose}
            parts.append(pd.DataFrame(row | {"x0": x[:, 0], "x1": x[:, 1], "reward": reward}))
            x = 0.6 * x + rng.normal(0, 0.8, (count, 2))
        return pd.concat(parts).sort_values(["episode", "step"])

    value = Campaign.value

    def log(self, seed):
        table = self.run(None, 2400 // self.length, np.random.default_rng(seed), CUSTOMERS)
        columns = {"observations": OBSERVED, "cluster": "customer" if self.clusters else None}
        return ktd.load_dataset(table, columns=columns, ends="terminated")


class SingleTreatment:
    """A thousand decisions on one treatment. The second policy treats everyone."""

    gamma, horizon, undetermined, size = 1.0, None, None, 1000

    @property
    def targets(self):
        """The idle policy treats at random, as often as gives the logging policy's value."""
        _, chance, _, effect = self.draw(np.random.default_rng(10**6), POPULATION)
        share = min(np.mean(chance * effect) / np.mean(effect), 1) if effect.any() else 0
        return [Table(lambda x, p=p: np.tile([1 - p, p], (len(x), 1))) for p in (share, 1)]

    def value(self, policy):
        x, chance, baseline, effect = self.draw(np.random.default_rng(10**6), POPULATION)
        treated = chance if policy is None else policy.probabilities(x)[:, 1]
        return np.mean(baseline + (treated - 0.5) * effect)

    def log(self, seed):
        x, chance, baseline, effect = self.draw(rng := np.random.default_rng(seed), self.size)
        treated = rng.random(self.size) < chance
        rewards = baseline + (treated - 0.5) * effect + rng.normal(size=self.size)
        return ktd.Transitions(x, rewards, x, np.ones(self.size), actions=treated)


@dataclass
class NieWager(SingleTreatment):
    """The four setups of Nie and Wager (2021), with six covariates and unit noise."""

    setup: str

    def draw(self, rng, count):
        x = rng.random((count, 6)) if self.setup == "A" else rng.normal(size=(count, 6))
        a, b, c, d, e, _ = x.T
        three, two, wave = (a + b + c).clip(0), (d + e).clip(0), np.sin(np.pi * a * b)
        return x, *{
            "A": (wave.clip(0.1, 0.9), wave + 2 * (c - 0.5) ** 2 + d + e / 2, (a + b) / 2),
            "B": (0.5 + 0 * a, np.maximum(a + b, c).clip(0) + two, a + np.logaddexp(0, b)),
            "C": (expit(-b - c), 2 * np.logaddexp(0, a + b + c), 1 + 0 * a),
            "D": (1 / (1 + np.exp(-a) + np.exp(-b)), (three + two) / 2, three - two),
        }[self.setup]


class KangSchafer(SingleTreatment):
    """Kang and Schafer (2007): no effect, and covariates that are seen only through transforms."""

    def draw(self, rng, count):
        a, b, c, d = z = rng.normal(size=(4, count))
        seen = np.exp(a / 2), b / (1 + np.exp(a)) + 10, (a * c / 25 + 0.6) ** 3, (b + d + 20) ** 2
        chance = expit([-1, 0.5, -0.25, -0.1] @ z)
        return np.transpose(seen), chance, 210 + [27.4, 13.7, 13.7, 13.7] @ z, 0 * a


DEVELOPMENT = {
    "trend": Campaign(trend="slope"),
    "trend, 5 steps": Campaign(5, trend="slope"),
    "probabilities": Campaign(trend="slope", hidden_date=True),
    "delay, 8 steps": Campaign(8, delay=2),
    "clusters": Campaign(clusters=True),
    "clusters, 5 steps": Campaign(5, clusters=True),
    "lost": Campaign(lost=True),
    "weights": Campaign(weights=True),
    "churn, 8 steps": Campaign(8, churn=True),
    "barred": Campaign(barred=True),
    "threshold": Threshold(),
    "trend + clusters": Campaign(trend="season", clusters=True),
    "lost + clusters": Campaign(lost=True, clusters=True),
    "trend + delay, 8 steps": Campaign(8, trend="slope", delay=1),
    "barred + churn, 8 steps": Campaign(8, barred=True, churn=True),
    "probabilities + barred, 3 steps": Campaign(3, trend="season", hidden_date=True, barred=True),
    "Nie and Wager A": NieWager("A"),
    "Nie and Wager C": NieWager("C"),
    "Kang and Schafer": KangSchafer(),
}
HELD_OUT = {
    "weekends + lost": Campaign(trend="weekend", lost=True),
    "weights + trend": Campaign(weights=True, trend="season"),
    "weights + lost, 2 steps": Campaign(2, weights=True, lost=True),
    "probabilities + clusters, 4 steps": Campaign(
        4, trend="weekend", hidden_date=True, clusters=True
    ),
    "delay + clusters, 8 steps": Campaign(8, delay=3, clusters=True),
    "churn + trend, 8 steps": Campaign(8, churn=True, trend="season"),
    "threshold + clusters, 3 steps": Threshold(3, clusters=True),
    "Nie and Wager B": NieWager("B"),
    "Nie and Wager D": NieWager("D"),
}
TASKS = DEVELOPMENT | HELD_OUT
