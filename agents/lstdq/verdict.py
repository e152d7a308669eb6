"""Whether to trust a value from a log, and the reasons in plain words."""

from dataclasses import dataclass, field

import numpy as np

from kerneltd.agents.lstdq.episodes import LoggedEpisodes
from kerneltd.agents.lstdq.fits import Finding
from kerneltd.experience.transitions import details_of

_LEAST_EPISODES, _LEAST_COVERAGE, _LEAST_EFFECTIVE_STEPS = 10, 0.9, 50
_LEAST_REWARDS, _MOST_MISSED = 10, 0.06


@dataclass
class Verdict:
    """Any of the ``doubts`` makes an estimate unreliable. ``notes`` are only worth knowing."""

    doubts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def count_episodes(self, count: int, fix: str) -> None:
        if count < _LEAST_EPISODES:
            self.doubts.append(
                f"too few episodes: {count}, where an interval needs {_LEAST_EPISODES}. {fix}"
            )


def judge(
    finding: Finding, episodes: LoggedEpisodes, horizon: int | None, states_recur: bool
) -> Verdict:
    verdict, appraisal = Verdict(list(details_of(episodes.data).reading.doubts)), finding.appraisal
    verdict.count_episodes(len(episodes), "Log more of them")
    if finding.coverage < _LEAST_COVERAGE:
        verdict.doubts.append(
            f"poor overlap: {1 - finding.coverage:.0%} of the policy's steps are unlike any in the "
            "log, so what they lead to is a guess. Log more of what this policy does"
        )
    if (size := finding.effective_sample_size) < _LEAST_EFFECTIVE_STEPS:
        verdict.doubts.append(
            f"poor overlap: the estimate rests on about {size:.0f} of the logged steps. Log more "
            "of what this policy does"
        )
    if (paid := np.count_nonzero(episodes.data.rewards)) < _LEAST_REWARDS:
        verdict.doubts.append(
            f"only {paid} of the logged steps have a reward, too few to show what earns one. Log "
            "more episodes"
        )
    if finding.missed > _MOST_MISSED:
        verdict.doubts.append(
            "the states vary in too many dimensions for this log, so the fit may miss what the "
            "actions do. Keep only the observations that matter, or log more steps"
        )
    if details_of(episodes.data).last_steps is not None and (horizon or 0) > episodes.lengths.max():
        verdict.doubts.append(
            "the horizon reaches the last steps of cut episodes, whose actions this saved log does "
            "not hold. Load it again from its source"
        )
    usual = max(3 * appraisal.sampling_error, episodes.returns(horizon)[0].std())
    is_scattered = appraisal.disagreement > max(usual, 0.02 * abs(appraisal.estimate))
    if is_scattered or np.isnan(appraisal.deviations).mean() > 0.5:
        verdict.doubts.append(
            "the fit is unstable: equally reasonable settings give very different values. More "
            "data, a horizon or a lower gamma would steady it"
        )
    longest, gamma = int(episodes.lengths.max()), episodes.gamma
    within = longest if gamma == 1 else (1 - gamma**longest) / (1 - gamma)
    if (beyond := 1 - within / max(finding.weights.sum(), within)) > 0.25:
        # Where states recur, the overlap already shows whether the later ones were logged.
        (verdict.doubts if beyond > 0.5 and not states_recur else verdict.notes).append(
            f"{beyond:.0%} of the value comes after step {longest:,}, where the longest logged "
            f"episode stops, so it leans on steps past the time limit. For the episode return, "
            f"give horizon={longest}"
        )
    return verdict


def require_an_end(episodes: LoggedEpisodes, horizon: int | None) -> None:
    if episodes.gamma == 1 and horizon is None and not episodes.data.terminated.any():
        raise ValueError(ENDLESS)


ENDLESS = (
    "with gamma=1 and no episode that terminates, the return is an endless sum: give a horizon, "
    "such as the time limit, or a gamma below 1"
)
