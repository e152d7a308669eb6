"""What a policy's runs show beyond their returns: its success, its score, and what is unfair."""

from collections.abc import Sequence

import numpy as np

from kerneltd.agents.interval import Interval
from kerneltd.agents.verdict.thresholds import CERTAIN, NEGLIGIBLE
from kerneltd.agents.verdict.verdict import Verdict
from kerneltd.analysis.value.runs import Runs
from kerneltd.core.printing import brief
from kerneltd.experience.inspection.adjustments import (
    SCORE,
    SCORE_IS_FINAL,
    has_blank_normalizers,
    is_blank_normalizer,
)
from kerneltd.experience.inspection.probing import as_step


def success_rate(
    runs: Runs, horizon: int | None, confidence: float, verdict: Verdict
) -> Interval[float] | None:
    """The share of episodes that end with ``info["is_success"]``, with Wilson's interval."""
    endings = [x.last_info if x.ending is None else x.ending for x in runs.episodes]
    if not any("is_success" in x for x in endings):
        return None
    if any(x.ending is None and len(x.rewards) != horizon for x in runs.episodes):
        verdict.notes.append(
            "there is no success rate, as episodes were stopped once the discount had made the "
            "rest negligible. Give gamma=1, with the time limit as horizon"
        )
        return None
    from scipy.stats import binomtest  # slow to import

    test = binomtest(sum(bool(np.all(x.get("is_success", False))) for x in endings), len(endings))
    return Interval(float(test.statistic), *map(float, test.proportion_ci(confidence, "wilson")))


def check_score(runs: Runs, verdict: Verdict) -> None:
    """A wrapper outside a monitor may change the rewards, or end an episode at each lost life."""
    if not all(SCORE in x.last_info for x in runs.episodes):
        return
    scores = np.array([x.last_info[SCORE] for x in runs.episodes])
    sums, sizes = (np.array([np.sum(f(x.rewards)) for x in runs.episodes]) for f in (list, np.abs))
    if (np.abs(scores - sums) > NEGLIGIBLE * sizes).any():
        are_final = np.array([x.last_info[SCORE_IS_FINAL] for x in runs.episodes])
        verdict.notes.append(
            f"the Monitor's mean score is {brief(scores[are_final | ~are_final.any()].mean())}, "
            f"but an episode's rewards add up to {brief(sums.mean())}, and the value is of those. "
            "A wrapper outside the Monitor changes the rewards or ends episodes: leave it out to "
            "value the score"
        )


def check_normalizers(runs: Runs, verdict: Verdict) -> None:
    policy = runs.stream.policy
    is_blank = is_blank_normalizer(getattr(policy, "normalizer", None))
    if policy is not None and (is_blank or has_blank_normalizers(runs.stream.source)):
        verdict.notes.append(
            "the observations are normalised by a wrapper that has seen no data, and it is frozen "
            "so. If the policy was made under a normaliser, give that one's statistics"
        )


def check_same_starts(all_runs: Sequence[Runs], verdicts: Sequence[Verdict]) -> None:
    """Policies meet the same seeds, which is fair only if those give the same first states.

    If they do not, chance still evens things out, unless each episode is like the one before.
    """
    count = min(len(runs.episodes) for runs in all_runs)
    first, *others = ([as_step(x.start) for x in runs.episodes[:count]] for runs in all_runs)
    if all(starts == first for starts in others):
        return
    text = "equal seeds gave different first states, so the policies did not meet the same episodes"
    fix = "Make reset(seed=...) fix where an episode starts"
    for runs, verdict in zip(all_runs, verdicts, strict=True):
        sums = np.array([sum(x.rewards) for x in runs.episodes])
        sums -= sums.mean()
        if sums[1:] @ sums[:-1] * np.sqrt(len(sums)) > CERTAIN * (sums @ sums):
            verdict.doubts.append(f"{text}, and each return is like the one before. {fix}")
        else:
            verdict.notes.append(f"{text}. {fix}")
