"""Off-policy errors and intervals on applied simulators: python benchmarks/calibration.py"""

import sys
import warnings

import numpy as np
from fqe_baselines import BASELINES
from joblib import Parallel, delayed
from scipy.stats import gmean
from simulators import HELD_OUT, SIMULATORS
from tasks import memory

import kerneltd as ktd
from kerneltd.analysis.reporting.tables import text_table

SEEDS = range(100, 120)  # The defaults were chosen on seeds below 100.
LARGE = 5  # times the RMSE, from which a gain should be significant


@memory.cache
def truth(name):
    """The values of the two policies, and last the logger's."""
    task = SIMULATORS[name]
    return np.array([task.value(policy) for policy in (*task.targets, task.logger)])


@memory.cache
def baselines(name, seed):
    task, log = SIMULATORS[name], SIMULATORS[name].log(seed)
    with warnings.catch_warnings(action="ignore"):
        return {
            label: [method(log, policy, task.gamma, task.horizon) for policy in task.targets]
            for label, method in BASELINES.items()
            if label != "AIPW" or task.length == 1
        }


def ours(name, seed):
    """For each policy: the estimate, its interval, the verdict, and the interval of its gain."""
    task = SIMULATORS[name]
    policies = {"first": task.targets[0], "second": task.targets[1], "logger": None}
    with warnings.catch_warnings(action="ignore"):
        ranking = ktd.compare_policies(task.log(seed), policies, task.gamma, task.horizon)
    values = {name: ranking[name] for name in ("first", "second")}
    return [
        (x.estimate, x.low, x.high, x.reliable, *ranking.difference(k, "logger")[1:])
        for k, x in values.items()
    ]


def measure(name, seeds, run):
    found, (*values, logger) = (
        np.array(run(delayed(ours)(name, seed) for seed in seeds)),
        truth(name),
    )
    estimate, low, high, reliable, least, most = found.transpose(2, 0, 1)
    others, reliable, gains = (
        run(delayed(baselines)(name, x) for x in seeds),
        reliable > 0,
        np.subtract(values, logger),
    )

    def rmse(estimates):
        return np.sqrt(np.mean(np.square(np.subtract(estimates, values))))

    errors = {label: rmse([one[label] for one in others]) for label in others[0]}
    best, is_large = min(errors, key=errors.get), np.abs(gains) >= LARGE * rmse(estimate)
    return {
        "error": rmse(estimate) / np.abs(gains).max(),
        "best": best,
        "ratio": rmse(estimate) / errors[best],
        "to AIPW": rmse(estimate) / errors.get("AIPW", np.inf),
        "covered": ((low <= values) & (values <= high))[reliable],
        "width": np.mean(high - low) / 2 / rmse(estimate),
        "reliable": reliable.mean(),
        "significant": np.where(gains > 0, least > 0, most < 0)[:, is_large].ravel(),
    }


def share(flags):
    return f"{np.mean(flags):.0%}" if len(flags) else ""


def pooled(found):
    """The figures of a group of tasks, and whether each meets its target."""
    column = {key: [one[key] for one in found] for key in found[0]}
    covered, significant = (np.concatenate(column[key]) for key in ("covered", "significant"))
    worst = min(np.mean(x) for x in column["covered"] if len(x))
    return {
        f"covered {covered.mean():.0%}, at least {worst:.0%}": covered.mean() >= 0.86
        and worst >= 0.75,
        f"half-width {gmean(column['width']):.2f}, at most {max(column['width']):.1f}": gmean(
            column["width"]
        )
        <= 2.5
        and max(column["width"]) <= 4,
        f"reliable {np.mean(column['reliable']):.0%}": np.mean(column["reliable"]) >= 0.85,
        f"large gains significant {significant.mean():.0%}": significant.mean() >= 0.8,
        f"error ÷ the best baseline's {gmean(column['ratio']):.2f}": gmean(column["ratio"]) <= 0.9,
        f"error ÷ AIPW's at most {max(column['to AIPW']):.2f}": max(column["to AIPW"]) <= 1.3,
    }


def report(names, seeds):
    with Parallel(-1) as run:
        found = {name: measure(name, seeds, run) for name in names}
    rows = [
        (
            name,
            f"{x['error']:.2f}",
            x["best"],
            f"{x['ratio']:.2f}",
            share(x["covered"]),
            f"{x['width']:.1f}",
            f"{x['reliable']:.0%}",
            share(x["significant"]),
        )
        for name, x in found.items()
    ]
    header = "task", "error", "best baseline", "error ÷ its", "covered", "half-width ÷ error"
    print(text_table((*header, "reliable", "large gains significant"), rows))
    is_met = True
    for title, is_held_out in (("development", False), ("held out", True)):
        group = [
            x for name, x in found.items() if isinstance(SIMULATORS[name], HELD_OUT) == is_held_out
        ]
        for figure, met in pooled(group).items() if group else ():
            print(f"{title}: {figure}{'' if met else ' (MISSED)'}")
            is_met &= met
    return is_met


if __name__ == "__main__":
    sys.exit(not report(SIMULATORS, SEEDS))
