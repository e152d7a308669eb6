"""The checks of a value from a log. Each puts its figure, and any doubt, into the verdict."""

import numpy as np

from kerneltd.agents.offpolicy.episodes import LEAST_GROUPS, LoggedEpisodes, discounted_steps
from kerneltd.agents.offpolicy.estimate import Estimate
from kerneltd.agents.offpolicy.estimators import Case
from kerneltd.agents.offpolicy.problem import Problem
from kerneltd.agents.verdict import thresholds
from kerneltd.agents.verdict.verdict import Verdict
from kerneltd.core.printing import brief
from kerneltd.experience.policies.profile import percent
from kerneltd.experience.transitions import details_of

_SAMPLE_SIZE = 500  # states, which give the spread of their values to a few percent


def check_log(verdict: Verdict, episodes: LoggedEpisodes, horizon: int | None) -> None:
    """Whether the log has its last steps, and enough rewards or ends to learn from."""
    details, rewards = details_of(episodes.data), episodes.data.rewards[~episodes.is_lost]
    if details.last_steps is not None and (horizon or 0) > episodes.lengths.max():
        verdict.doubts.append(
            "the horizon reaches the last steps of cut episodes, whose actions this saved log does "
            "not hold. Load it again from its source"
        )
    unusual = len(rewards) - np.unique(rewards, return_counts=True)[1].max()
    # Where every step pays the same, the value lies in when episodes end.
    ends = np.count_nonzero(episodes.data.terminated) * bool(rewards.any() and episodes.ages.any())
    if (count := unusual or ends) < thresholds.LEAST_EVENTS:
        verdict.doubts.append(
            f"only {count} of the logged steps have a reward or an end unlike the usual, too few "
            "to show what leads to one. Log more episodes"
        )


def check_length(verdict: Verdict, case: Case) -> None:
    """A few long runs will do, if they are many times as long as the value looks ahead."""
    episodes, reach = case.problem.episodes, case.fit.occupancy_ratios.sum()
    lasts = episodes.lengths.max() * episodes.data.terminated.any() * (episodes.gamma == 1)
    if len(episodes.data) < thresholds.LEAST_LENGTHS * max(reach, lasts):
        verdict.count_episodes(len(episodes), "Log more of them")
    if len(episodes) == 1:
        verdict.notes.append("the value is that of the one state in which the log begins")
    longest = int(episodes.lengths.max())
    within = discounted_steps(longest, episodes.gamma)
    if (beyond := 1 - within / max(reach, within)) > thresholds.EXTRAPOLATED_WORTH_SAYING:
        # Where states recur, the overlap already shows whether the later ones were logged.
        is_doubt = beyond > thresholds.MOST_EXTRAPOLATED and not case.problem.is_countable
        (verdict.doubts if is_doubt else verdict.notes).append(
            f"{beyond:.0%} of the value comes after step {longest:,}, so the estimate extrapolates "
            f"beyond the longest logged episode. For the episode return, give horizon={longest}"
        )


def check_mixing(verdict: Verdict, case: Case) -> None:
    """A state's relative value, over a step's reward, is how many steps its effect lasts."""
    data, ratios = case.problem.data, np.abs(case.fit.occupancy_ratios)
    rows = np.random.default_rng(0).choice(len(data), _SAMPLE_SIZE, p=ratios / ratios.sum())
    values = case.fit.values(data[rows].points()[0], case.target.choices.at(rows))
    steps = values.std() / (data.rewards.std() or np.inf)
    doubt = (
        "the log is too short for a long-run mean: the process remembers its state for over a "
        "tenth of it, or never forgets where it began. Log for longer, or give a horizon"
    )
    meaning = "about how many steps the effect of a state lasts"
    is_short = len(data) < thresholds.LEAST_LENGTHS * max(steps, LEAST_GROUPS)
    verdict.record("mixing", steps, meaning, doubt if is_short else None)


def check_overlap(verdict: Verdict, case: Case) -> float:
    """Return the share of the policy's steps that are a guess."""
    guessed, size = case.guessed_share, case.fit.effective_sample_size
    cause = "are unlike any in the log"
    if (missing := _missing_weight(case)) > guessed + thresholds.GUESSED_WORTH_SAYING:
        guessed, cause = (
            missing,
            "had no chance of being logged, if the logged probabilities are right",
        )
    text = f"{percent(guessed)} of the policy's steps {cause}, so what they lead to is a guess"
    doubt = f"poor overlap: {text}. Log more of what this policy does" * (
        guessed > thresholds.MOST_GUESSED
    )
    verdict.record("overlap", guessed, "the share of the policy's steps that are a guess", doubt)
    if thresholds.GUESSED_WORTH_SAYING <= guessed <= thresholds.MOST_GUESSED:
        verdict.notes.append(f"{text}. The interval allows for outcomes like the logged ones there")
    doubt = (
        f"poor overlap: the estimate rests on about {size:.0f} of the logged steps. Log more of "
        "what this policy does"
    )
    meaning = "the number of logged steps that the estimate rests on"
    verdict.record(
        "effective steps", size, meaning, doubt * (size < thresholds.LEAST_EFFECTIVE_STEPS)
    )
    return guessed


def _missing_weight(case: Case) -> float:
    """By how much the ratios π/μ certainly average less than one, in the policy's own states.

    They average the share of its actions that the logging policy could have taken.
    """
    episodes, logged = case.problem.episodes, case.problem.logged_probabilities
    if logged is None or case.target.policy is None or case.target.actions.count is None:
        return 0.0
    at_starts = episodes.starts / len(episodes) * case.problem.objective.depends_on_starts
    is_reached = (episodes.ages > 0) & (case.problem.horizon != 1)
    visits = at_starts + episodes.gamma * np.roll(case.fit.occupancy_ratios, 1).clip(0) * is_reached
    shares, ratios = visits / (visits.sum() or 1), case.policy_probabilities / logged.clip(1e-12)
    gap = 1 - shares @ ratios
    noise = np.linalg.norm(np.bincount(episodes.groups, shares * (1 - ratios - gap)))
    return float(gap) if gap > thresholds.CERTAIN * noise + thresholds.NEGLIGIBLE else 0.0


def check_behavior_value(verdict: Verdict, problem: Problem, estimate: Estimate) -> None:
    """A model that misses the logging policy's own return by more than the interval is wrong.

    An episode's TD errors add up to its return less its predicted value. Where others were cut, a
    step also stands for theirs (Robins and Rotnitzky, 1992).
    """
    episodes, returns = problem.episodes, problem.objective.returns()[0]
    if len(episodes) < LEAST_GROUPS:
        return
    is_cut = episodes.ends & ~episodes.data.terminated
    errors = problem.behavior_fit.timed_td_errors * ~episodes.is_lost
    gaps = -episodes.totals(errors / episodes.survival(is_cut)[episodes.ages], problem.horizon)
    gap = gaps.mean()
    noise = np.linalg.norm(episodes.by_group(gaps - gap, episodes.first)) / len(gaps)
    doubt = (
        f"the model misses the logging policy's own mean return by {brief(gap)}. Check how the "
        "episodes end, and that the observations hold all that the future depends on"
    )
    is_wrong = abs(gap) > max(
        thresholds.CERTAIN * noise,
        thresholds.MOST_MISS * estimate.error,
        thresholds.NEGLIGIBLE * returns.std() + 1e-5 * np.abs(returns).max(),
    )
    meaning = "the model's value of the logging policy, less its logged mean return"
    verdict.record("logger", gap, meaning, doubt * bool(is_wrong))


def check_precision(
    verdict: Verdict, problem: Problem, estimate: Estimate, model: Estimate
) -> None:
    """Whether the interval says anything, and agrees with the model on which the checks rest."""
    returns = problem.objective.returns()[0]
    low, high = problem.objective.bounds()
    spread = min(high - low, max(np.ptp(returns), abs(model.value - returns.mean())))
    slack = thresholds.CERTAIN * model.error + thresholds.NEGLIGIBLE * spread
    if model.error > thresholds.WIDEST * spread > 0 and len(returns) >= LEAST_GROUPS:
        verdict.doubts.append(
            "the interval is wider than the range of the logged returns, so it says nothing. More "
            "data, a horizon or a lower gamma would steady the fit"
        )
    elif spread > 0 and not low - slack <= model.value <= high + slack:
        verdict.doubts.append(
            f"the fit is unstable: its value, {brief(model.value)}, is outside the range that the "
            "logged rewards allow. More data, a horizon or a lower gamma would steady it"
        )
    if abs(estimate.value - model.value) > thresholds.CERTAIN * np.hypot(
        estimate.error, model.error
    ):
        verdict.doubts.append(
            f"the default estimator gives {brief(model.value)}, which is further off than the two "
            "intervals allow, so one of them is biased"
        )
