"""The long-run mean reward of runs on an env, by batch means."""

import numpy as np

from kerneltd.agents.offpolicy.estimate import Estimate
from kerneltd.agents.verdict.verdict import Verdict

LONG_RUN_MEAN = "the mean reward after a warm-up"
_BATCHES, _LEAST_STEPS = 40, 200  # Forty batches give the standard error to about a tenth.
_MOST_CORRELATED = 0.5  # Independent batches pass it about once in a thousand times.


def long_run_mean(runs: list[list[float]], verdict: Verdict) -> Estimate:
    """The warm-up is the first batches whose removal most lowers the standard error (White, 1997).

    What correlation remains between neighbouring batches widens the interval.
    """
    shortest = min(map(len, runs))
    rewards = np.mean([run[:shortest] for run in runs], axis=0)
    means = np.array([x.mean() for x in np.array_split(rewards, min(_BATCHES, shortest))])
    errors = [means[k:].var() / (len(means) - k) for k in range(len(means) // 2 + 1)]
    kept = means[(warm_up := int(np.argmin(errors))) :]
    gaps = kept - kept.mean()
    correlation = float(np.clip(gaps[1:] @ gaps[:-1] / (gaps @ gaps or 1), 0, 0.9))
    has_noise = np.abs(gaps).max() > 1e-6 * np.abs(rewards).max()
    if shortest < _LEAST_STEPS or (has_noise and correlation > _MOST_CORRELATED):
        verdict.doubts.append("the run is too short for its mean reward to settle. Give more steps")
    influence = gaps / len(kept) * np.sqrt((1 + correlation) / (1 - correlation))
    # One more step might be of a kind too rare to show.
    bias = float(np.ptp(rewards) / shortest)
    return Estimate(float(kept.mean()), np.r_[np.zeros(warm_up), influence], bias=bias)
