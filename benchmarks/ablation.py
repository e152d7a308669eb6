"""What each stage of KernelLSTD gains: python benchmarks/ablation.py

Each is turned off in turn, on the development tasks and seeds, which no other figure reports.
"""

import argparse
import contextlib
import warnings
from collections.abc import Callable
from typing import NamedTuple
from unittest.mock import patch

import joblib
import numpy as np
import simulators
import tasks
from scipy.stats import gmean

import kerneltd as ktd
from kerneltd.agents.linear import encoding, search, validation
from kerneltd.agents.linear.metric import LocalTrend
from kerneltd.agents.lstd import intervals, selection
from kerneltd.analysis.reporting.tables import text_table

FIRST_SEED = 10
# Trial is left out, since it hides its stage, so that an observation has no one true value.
APPLIED = [kind.__name__ for kind in simulators.DEVELOPMENT if kind is not simulators.Trial]
GROUPS = {
    "classic": tasks.CLASSIC,
    "robots": tasks.ROBOTS | tasks.OUTLYING,
    "noise": tasks.NOISY,
    "applied": APPLIED,
}


class Stage(NamedTuple):
    """``off`` turns it off. A fit is not repeated where ``acts`` says that it would be the same."""

    off: contextlib.AbstractContextManager
    acts: Callable[[selection.Selection], bool] = lambda found: True


def giving(owner, name, value):
    return patch.object(owner, name, lambda *_: value)


def states_of(found):
    return np.concatenate([piece.points for piece in found.pieces])


def has_outliers(found):
    fences, states = found.metric.encoding, states_of(found)
    if fences is None:
        return False
    return (
        states[:, fences.numbers].clip(fences.low, fences.high) != states[:, fences.numbers]
    ).any()


def only_the_best(validator, candidates):
    return np.eye(len(candidates))[validator.excess_loss(candidates).argmin()]


def with_the_trials_settings(fit, equations, trial, searched):
    return equations.solve([trial.solution.trace_decay], [trial.solution.regularization])[0]


FIT = {
    "logarithmic tails": Stage(patch.object(encoding, "_FENCE", 1e4), has_outliers),
    "heavy tails": Stage(
        giving(search, "heavy_columns", []), lambda x: bool(encoding.heavy_columns(states_of(x)))
    ),
    "categories": Stage(
        giving(search.Search, "_choose_categories", None), lambda x: bool(x.categories)
    ),
    "metric from a network": Stage(
        giving(search.Search, "_try_network_metric", None), lambda x: states_of(x).shape[1] > 2
    ),
    "dropping idle columns": Stage(
        patch.object(search, "_IDLE_SHARES", (0.0,)),
        lambda x: not x.metric.matrix.any(axis=1).all(),
    ),
    "metric of two columns": Stage(
        patch.object(search.Search, "refitted_metric", lambda _, trial: trial.scaling),
        lambda x: len(x.metric.matrix) == 2,
    ),
    "traces": Stage(giving(search.UserChoices, "decays", [0.0])),
    "averaging over settings": Stage(
        patch.object(validation.CrossValidator, "shares", only_the_best)
    ),
    "leaving out unstable solutions": Stage(giving(validation.CrossValidator, "_are_stable", True)),
    "tuning again on all the centres": Stage(
        patch.object(selection._FullFit, "solved", with_the_trials_settings)
    ),
    "going on to weaker ridges": Stage(giving(selection._FullFit, "_is_best", False)),
    "winsorised losses": Stage(patch.object(validation, "_winsorised", lambda losses: losses)),
    "state weights": Stage(
        patch.object(selection, "weighted", lambda pieces, *_: pieces),
        lambda x: x.pieces[0].weights is not None,
    ),
    "local trend": Stage(
        giving(selection, "_needs_trend", False),
        lambda x: isinstance(x.best.basis.kernel, LocalTrend),
    ),
    "sharpening": Stage(
        giving(selection._FullFit, "sharpened", None), lambda x: x.model.second is not None
    ),
}
INTERVALS = {
    "approximation error": giving(intervals, "_prior_variance", 0.0),
    "its mean, added at every state": giving(intervals.Influence, "_propagated_error", 0.0),
    "extrapolation": patch.object(intervals.Influence, "_extrapolation", lambda _, x: 0 * x[:, 0]),
    "a rare episode": giving(intervals, "_rare_episode", 0.0),
}


@tasks.memory.cache
def applied_truth(name):
    return simulators.SIMULATORS[name].state_values()


def problem(name, seed):
    """The transitions, the discount and the true values."""
    if name not in APPLIED:
        return tasks.transitions(name, seed), tasks.GAMMA, tasks.truth(name)
    task = simulators.SIMULATORS[name]
    return task.log(seed), task.discount, applied_truth(name)


def measure(name, seed):
    """By what is turned off, with None for nothing: the error, the coverage and the width."""
    data, gamma, target = problem(name, seed)

    def refitted():
        agent = ktd.KernelLSTD(gamma)
        agent.update_batch(data)
        with warnings.catch_warnings(action="ignore"):
            return agent, tasks.judge(agent, target)

    agent, whole = refitted()
    fit, found = agent._fit, {None: whole}
    for label, stage in FIT.items():
        acts = stage.acts(fit.selection)
        with stage.off:
            found[label] = refitted()[1] if acts else whole
    with giving(intervals, "_group_scores", intervals._group_scores(fit.selection)):
        for label, off in INTERVALS.items():
            with off:
                fit._influence = None
                found[label] = tasks.judge(agent, target)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    seeds = range(FIRST_SEED, FIRST_SEED + parser.parse_args().seeds)
    names = [*tasks.DEVELOPMENT, *APPLIED]
    joblib.Parallel(-1)(joblib.delayed(problem)(name, FIRST_SEED) for name in names)
    runs = joblib.Parallel(-1)(joblib.delayed(measure)(x, seed) for x in names for seed in seeds)
    groups = [np.isin(names, list(group)) for group in GROUPS.values()]

    def by_task(label):
        figures = np.reshape([run[label] for run in runs], (len(names), len(seeds), -1))
        return tasks.Judgement(*figures.mean(axis=1).T)

    whole, rows = by_task(None), []
    for label in FIT:
        ratios = by_task(label).score / whole.score
        worst = f"{ratios.max() - 1:+.0%}, {names[ratios.argmax()]}"
        rows.append((label, *(f"{gmean(ratios[group]) - 1:+.0%}" for group in groups), worst))
    print(text_table(("error without", *GROUPS, "worst task"), rows))

    rows = []
    for label in INTERVALS:
        points, widths = 100 * (by_task(label).covered - whole.covered), by_task(label).width
        worst = f"{points.min():+.1f}, {names[points.argmin()]}"
        narrower = f"{gmean(widths / whole.width) - 1:+.0%}"
        rows.append((label, *(f"{points[x].mean():+.1f}" for x in groups), worst, narrower))
    header = "points of coverage without", *GROUPS, "worst task", "width"
    print(text_table(header, rows))
    print("With everything, coverage is", *(f"{whole.covered[x].mean():.1%}" for x in groups))


if __name__ == "__main__":
    main()
