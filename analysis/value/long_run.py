"""The long-run mean reward of runs on an env, by batch means."""

import numpy as np

from kerneltd.agents.offpolicy.estimate import Estimate, Part
from kerneltd.agents.verdict.verdict import Verdict

LONG_RUN_MEAN = "the mean reward after a warm-up"
_BATCHES, _MIN_STEPS = 40, 200  # Forty batches give the standard error to about a tenth.
_MAX_CORRELATION = 0.5  # Independent batches exceed it about once in a thousand times.
_CAP = 0.9  # on the correlation, which keeps the interval of a run that is too short finite


def long_run_mean(runs: list[list[float]], verdict: Verdict) -> Estimate:
    """Estimate the mean by batch means, after a warm-up chosen by MSER (White, 1997).

    The warm-up minimises the standard error. Any remaining autocorrelation widens the interval.
    """
    shortest = min(map(len, runs))
    rewards = np.mean([run[:shortest] for run in runs], axis=0)
    means = np.array([x.mean() for x in np.array_split(rewards, min(_BATCHES, shortest))])
    variances = [means[k:].var() / (len(means) - k) for k in range(len(means) // 2 + 1)]
    kept = means[(warm_up := int(np.argmin(variances))) :]
    centred = kept - kept.mean()
    correlation = float(np.clip(centred[1:] @ centred[:-1] / (centred @ centred or 1), 0, _CAP))
    has_noise = np.abs(centred).max() > 1e-6 * np.abs(rewards).max()
    if shortest < _MIN_STEPS or (has_noise and correlation > _MAX_CORRELATION):
        verdict.doubts.append("the run is too short for its mean reward to settle. Give more steps")
    influence = centred / len(kept) * np.sqrt((1 + correlation) / (1 - correlation))
    # The bias allows for one more step with a reward too rare to have been seen.
    bias = float(np.ptp(rewards) / shortest)
    return Estimate(float(kept.mean()), np.r_[np.zeros(warm_up), influence]).widened(
        Part.RARE, bias
    )
