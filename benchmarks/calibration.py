"""Off-policy errors and intervals on applied simulators: python benchmarks/calibration.py

With "tidy" or "dependent" as its argument, it runs only those logs.
"""

import sys
import warnings

import dependent_logs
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
        "gains covered": ((least <= gains) & (gains <= most))[reliable],
        "width": np.mean(high - low) / 2 / rmse(estimate),
        "reliable": reliable.mean(),
        "significant": np.where(gains > 0, least > 0, most < 0)[:, is_large].ravel(),
    }


def share(flags):
    return f"{np.mean(flags):.0%}" if len(flags) else ""


def coverage(column):
    figures = {}
    for key in ("covered", "gains covered"):
        mean, worst = (
            np.concatenate(column[key]).mean(),
            min(x.mean() for x in column[key] if len(x)),
        )
        figures[f"{key} {mean:.1%}, at least {worst:.0%}"] = mean >= 0.87 and worst >= 0.75
    return figures


def pooled(found):
    """The figures of a group of tasks, and whether each meets its target."""
    column = {key: [one[key] for one in found] for key in found[0]}
    significant = np.concatenate(column["significant"])
    return {
        **coverage(column),
        f"half-width {gmean(column['width']):.2f}, at most {max(column['width']):.1f}": gmean(
            column["width"]
        )
        <= 2.5
        and max(column["width"]) <= 4,
        f"reliable {np.mean(column['reliable']):.0%}": np.mean(column["reliable"]) >= 0.97,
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
            share(x["gains covered"]),
            f"{x['width']:.1f}",
            f"{x['reliable']:.0%}",
            share(x["significant"]),
        )
        for name, x in found.items()
    ]
    header = "task", "error", "best baseline", "error ÷ its", "covered", "gains covered"
    print(text_table((*header, "half-width ÷ error", "reliable", "large gains significant"), rows))
    return meets_targets(found, [kind.__name__ for kind in HELD_OUT], pooled)


def meets_targets(found, held_out, figures_of):
    is_met = True
    for title, is_held_out in (("development", False), ("held out", True)):
        group = [x for name, x in found.items() if (name in held_out) == is_held_out]
        for figure, met in figures_of(group).items() if group else ():
            print(f"{title}: {figure}{'' if met else ' (MISSED)'}")
            is_met &= met
    return is_met


@memory.cache
def dependent_truth(name):
    task = dependent_logs.TASKS[name]
    return np.array([task.value(policy) for policy in (*task.targets, None)])


def on_dependent_log(name, seed):
    """For each policy as in `ours`, and whether one that the log cannot value was trusted."""
    task = dependent_logs.TASKS[name]
    policies = dict(zip(("idle", "other"), task.targets, strict=True))
    beyond = {"beyond": task.undetermined} if task.undetermined else {}
    with warnings.catch_warnings(action="ignore"):
        ranking = ktd.compare_policies(task.log(seed), policies | beyond, task.gamma, task.horizon)
    rows = [
        (x.estimate, x.low, x.high, x.reliable and ranking.logger.reliable, *ranking.gain(k)[1:])
        for k, x in ((k, ranking[k]) for k in policies)
    ]
    return rows, [ranking[k].reliable for k in beyond]


def measure_dependent(name, seeds, run):
    rows, trusted = zip(*run(delayed(on_dependent_log)(name, x) for x in seeds), strict=True)
    estimate, low, high, reliable, least, most = np.transpose(rows, (2, 0, 1))
    (*values, logger), reliable = dependent_truth(name), reliable > 0
    gains = np.subtract(values, logger)
    return {
        "covered": ((low <= values) & (values <= high))[reliable],
        "gains covered": ((least <= gains) & (gains <= most))[reliable],
        "width": np.mean(high - low) / 2 / np.sqrt(np.mean(np.square(estimate - values))),
        "falsely better": (reliable & (least > 0))[:, 0],
        "reliable": reliable.ravel(),
        "falsely reliable": np.concatenate(trusted),
    }


def pooled_dependent(found):
    column = {key: [one[key] for one in found] for key in found[0]}
    better, reliable = (np.concatenate(column[k]).mean() for k in ("falsely better", "reliable"))
    beyond = np.concatenate(column["falsely reliable"])
    figures = {
        **coverage(column),
        f"half-width {gmean(column['width']):.2f}": gmean(column["width"]) <= 2.5,
        f"the idle policy called better {better:.0%}": better <= 0.08,
        f"reliable {reliable:.0%}": reliable >= 0.85,
    }
    if len(beyond):
        figures[f"a barred policy called reliable {share(beyond)}"] = beyond.mean() <= 0.25
    return figures


def report_dependent(names, seeds):
    with Parallel(-1) as run:
        found = {name: measure_dependent(name, seeds, run) for name in names}
    keys = "covered", "gains covered", "falsely better", "reliable"
    rows = [(k, *(share(x[key]) for key in keys), f"{x['width']:.1f}") for k, x in found.items()]
    print(text_table(("log", *keys, "half-width ÷ error"), rows))
    return meets_targets(found, dependent_logs.HELD_OUT, pooled_dependent)


if __name__ == "__main__":
    kinds = sys.argv[1:] or ["tidy", "dependent"]
    is_met = "tidy" not in kinds or report(SIMULATORS, SEEDS)
    is_met &= "dependent" not in kinds or report_dependent(dependent_logs.TASKS, SEEDS)
    sys.exit(not is_met)
