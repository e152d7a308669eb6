"""Single decisions whose columns are tangled transforms, after Kang and Schafer (2007)."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import kerneltd as ktd

EFFECT = 2


def tangled(count=3000, noise=1):
    rng = np.random.default_rng(0)
    a, b, c, d = causes = rng.normal(size=(4, count))
    seen = np.exp(a / 2), b / (1 + np.exp(a)), (a * c / 25 + 0.6) ** 3, (b + d + 20) ** 2
    table = pd.DataFrame(np.transpose(seen), columns=list("wxyz"))
    table["action"] = (rng.random(count) < expit([-1, 0.5, -0.25, -0.1] @ causes)).astype(int)
    untreated = [27.4, 13.7, 13.7, 13.7] @ causes + rng.normal(0, noise, count)
    return table.assign(reward=untreated + EFFECT * table.action, terminated=True)


def ranked(table, **options):
    log = ktd.load_dataset(table, columns={"observations": list("wxyz")}, **options)
    return log, ktd.compare_policies(log, {"all": lambda _: 1, "none": lambda _: 0}, gamma=1)


def test_a_network_removes_the_bias_that_the_kernel_and_its_correction_share():
    log, ranking = ranked(tangled())
    effect = ranking.difference("all", "none")
    assert effect.low < EFFECT < effect.high < effect.low + 1.5
    assert "network" in ranking["all"].method
    assert ranking["all"].error_parts["model bias"] > 0
    policies = {"all": lambda _: 1, "none": lambda _: 0}
    by_kernel = ktd.compare_policies(log, policies, gamma=1, estimator="doubly_robust")
    assert by_kernel.difference("all", "none").high < EFFECT


def test_the_network_learns_nothing_from_outcomes_that_were_lost():
    table = tangled()
    is_lost = np.random.default_rng(1).random(len(table)) < expit(table.w - 2)
    table["reward"] = table.reward.round().astype(str).mask(is_lost, "lost")
    ranking = ranked(table, outcomes={"lost": None})[1]
    assert ranking.difference("all", "none").estimate == pytest.approx(EFFECT, abs=0.5)


def test_the_kernel_stays_where_its_errors_are_noise():
    assert "kernel" in ranked(tangled(1000, noise=30))[1]["all"].method
