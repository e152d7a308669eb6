"""One set of episodes, written as a table in each of the layouts that logs come in."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

LIMIT = 6


@dataclass
class Episode:
    states: np.ndarray  # one more than the steps
    actions: np.ndarray
    rewards: np.ndarray
    terminated: bool


def episodes(count, seed=0, ending=0.2):
    """A walk on five levels, of which action 1 climbs and pays more. It is cut at `LIMIT` steps."""
    rng, found = np.random.default_rng(seed), []
    for _ in range(count):
        length = int(rng.geometric(ending)) if ending else LIMIT + 1
        actions = rng.integers(2, size=min(length, LIMIT))
        moves = np.r_[rng.integers(5), actions + rng.integers(-1, 2, len(actions))]
        states = moves.cumsum() % 5 + 1
        rewards = (states[:-1] + 2 * actions + rng.integers(1, 9, len(actions)) / 8).astype(float)
        found.append(Episode(states, actions, rewards, length <= LIMIT))
    return found


def frame_of(found, late=None):
    """With ``late``, each episode has a row for its final state, and those roles are a row late."""
    parts = []
    for number, episode in enumerate(found):
        steps = len(episode.rewards)
        part = {"pulse": episode.states[:-1], "next_pulse": episode.states[1:]}
        part |= {"actions": episode.actions, "rewards": episode.rewards}
        if late is not None:
            part = {"pulse": episode.states}
            for role in ("actions", "rewards"):
                filler = 0 if late or role == "actions" else np.nan
                own = getattr(episode, role)
                part[role] = np.r_[filler, own] if role in late else np.r_[own, filler]
        last = np.arange(len(part["pulse"])) == steps - (late is None)
        part |= {
            "terminated": last & episode.terminated,
            "truncated": last & (not episode.terminated),
        }
        parts.append(pd.DataFrame(part | {"episode": number, "t": np.arange(len(last))}))
    return pd.concat(parts, ignore_index=True)


def tempting(frame, rng):
    """Unused columns, with names that other logs give to the time and to successors."""
    count = len(frame)
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(900, size=count), "D")
    extra = {"T": rng.normal(37, 1, count), "step": rng.integers(9000, size=count), "date": days}
    extra |= {"time": rng.choice(["morning", "evening"], count), "codes": "3,7"}
    return frame.assign(**extra, new_pulse=rng.normal(80, 9, count))


def layouts(found, rng):
    """Each layout's table, and the arguments that describe it."""
    whole, flags = frame_of(found), ["terminated", "truncated"]
    bare = whole.drop(columns="next_pulse")
    limit, ends = {"max_episode_steps": LIMIT}, {"ends": "terminated"}
    outcome = np.where(whole.truncated, "cut", np.where(whole.terminated, "ended", ""))
    tables = {
        "everything": (whole, {}),
        "shuffled": (whole.sample(frac=1, random_state=rng), {}),
        "shuffled with no successors": (bare.sample(frac=1, random_state=rng), {}),
        "newest first": (bare[::-1].sort_values("episode", kind="stable"), {}),
        "interleaved": (bare.sort_values("t", kind="stable").drop(columns="t"), {}),
        "flags alone": (bare.drop(columns=["episode", "t"]), {}),
        "successors and flags": (whole.drop(columns=["episode", "t"]), {}),
        "a clock and terminals": (bare.drop(columns=["episode", "truncated"]), {}),
        "episodes and terminals": (bare.drop(columns=["t", "truncated"]), {}),
        "terminals and a limit": (bare.drop(columns=["episode", "t", "truncated"]), limit),
        "successors, terminals and a limit": (
            whole.drop(columns=["episode", "t", "truncated"]),
            limit,
        ),
        "final states": (frame_of(found, []), {}),
        "final states and flags alone": (frame_of(found, []).drop(columns=["episode", "t"]), {}),
    }
    for late in (["rewards"], ["actions"], ["rewards", "actions"]):
        table, said = frame_of(found, late), {"stored_on_arrival": late}
        tables[f"late {late}"] = table, said
        tables[f"late {late}, flags alone"] = table.drop(columns=["episode", "t"]), said
        tables[f"late {late}, a limit"] = (
            table.drop(columns=["episode", "t", "truncated"]),
            said | limit,
        )
    if not any(x.terminated and len(x.rewards) == LIMIT for x in found):
        done = bare.drop(columns=flags).assign(done=outcome != "")
        tables["done and a limit"] = done, limit
        tables["episodes and a limit"] = bare.drop(columns=flags), limit | ends
    for name in ("everything", "flags alone", "terminals and a limit"):
        table, said = tables[name]
        zeros = pd.DataFrame({k: np.zeros(40, x.dtype) for k, x in table.items()})
        tables[f"{name}, unfilled"] = pd.concat([table, zeros], ignore_index=True), said
    for name in ("flags alone", "episodes and terminals", "interleaved", "terminals and a limit"):
        tables[f"{name}, tempting"] = tempting(tables[name][0], rng), tables[name][1]
    named = {"columns": {"observations": "pulse"}}
    return {name: (table, said | named) for name, (table, said) in tables.items()}
