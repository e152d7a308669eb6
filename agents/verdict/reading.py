"""What holds for every value from a log: who is independent, and who is counted."""

from kerneltd.agents.offpolicy.episodes import LEAST_GROUPS, LoggedEpisodes
from kerneltd.agents.verdict.verdict import Verdict
from kerneltd.experience.details import FINAL_STATES
from kerneltd.experience.schema import is_dated_name
from kerneltd.experience.transitions import details_of


def describe_log(verdict: Verdict, episodes: LoggedEpisodes) -> None:
    """Add the doubts from reading the log, what was allowed for, and what was left out."""
    reading = details_of(episodes.data).reading
    verdict.doubts[:0] = reading.doubts
    names = {role: " and ".join(map(repr, x)) for role, x in reading.columns.items()}
    if episodes.are_clustered:
        cluster, count = names.get("cluster", "cluster"), episodes.group_count
        if count < LEAST_GROUPS:
            verdict.doubts.append(
                f"too few clusters: {count} of {cluster}, where an interval needs {LEAST_GROUPS}. "
                "Log more of them, or if their episodes are independent, load the log with "
                "columns={'cluster': None}"
            )
        verdict.allow(
            f"episodes of the same {cluster} may be alike, so the interval rests on the {count:,} "
            "different ones, and not on the number of episodes"
        )
    if reading.weighted_episodes:
        verdict.allow(f"each row counts as many times as {names.get('weights', 'its weight')} says")
    if lost := int(episodes.is_lost.sum()):
        verdict.allow(
            f"{lost:,} outcomes were lost. Those cases still count, and are taken to have fared "
            "like others with the same observations and action"
        )
    context = details_of(episodes.data).context
    dated = [name for name in reading.unused if is_dated_name(name)]
    if dated and context.date is None and context.time is None:
        verdict.notes.append(
            f"no trend was looked for. If {dated[0]!r} says when the decisions were made, load the "
            f"log with columns={{'time': {dated[0]!r}}}"
        )
    if left_out := [
        f"{n:,} {what}" for what, n in reading.left_out.items() if what != FINAL_STATES
    ]:
        verdict.notes.append(
            f"loading left out some rows, so they are not part of the value: {', '.join(left_out)}"
        )
