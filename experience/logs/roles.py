"""Which column plays which role: as the user says, or by the names that other tools use."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias, get_args

from kerneltd.experience.schema import name_key, positions, successor_columns
from kerneltd.experience.tables.table import Table, picker, single

Role: TypeAlias = Literal[
    "observations",
    "rewards",
    "next_observations",
    "terminated",
    "truncated",
    "actions",
    "action_probabilities",
    "episode",
    "time",
    "cluster",
    "weights",
]
ColumnMap: TypeAlias = Mapping[str, str | Sequence[str] | Callable[[Any], object] | None]
Roles = dict[str, list[str]]

# "done" marks an episode's end without saying which kind, and "starts" its first row.
_KNOWN = {
    "observations": "observations observation obs states state",
    "rewards": "rewards reward rew",
    "next_observations": "next_observations next_observation next_obs new_obs obs_next "
    "observation_next next_states next_state state_next",
    "terminated": "terminated terminateds terminations termination terminals terminal is_terminal",
    "truncated": "truncated truncateds truncations truncation timeouts timeout",
    "done": "dones done episode_terminals is_last",
    "actions": "actions action act",
    "action_probabilities": "action_probabilities action_probability action_prob action_probs "
    "pscore propensity",
    "log_probabilities": "action_logp action_log_probs infos_action_log_probs",
    "episode": "episode episode_id eps_id episodes episode_index trajectory trajectory_id traj_id",
    "starts": "episode_starts episode_start is_first",
    "time": "t step timestep time_step step_id time timestamp datetime date",
}
CONTEXT = "context"  # a bandit's observation, used only if no other name matches
_MULTI_COLUMN = ("observations", "next_observations", "actions")
_KEYS = {CONTEXT, *(key for names in _KNOWN.values() for key in names.split())}


def column_name_test(columns: ColumnMap | None) -> Callable[[str], bool]:
    """A test of whether a cell could be the name of a column that has a role."""
    given = (value for value in (columns or {}).values() if not callable(value))
    keys = _KEYS | {name_key(name) for value in given for name in _as_names(value)}
    return lambda cell: name_key(cell) in keys or re.sub(r"_?\d+$", "", name_key(cell)) in _KEYS


def assign_roles(table: Table, columns: ColumnMap | None) -> Roles:
    """The columns of each role that the table has. A role that is mapped to None has none.

    Time and successor columns that the user did not name are only candidates, to be checked later.
    """
    columns = columns or {}
    if unknown := [role for role in columns if role not in get_args(Role)]:
        raise ValueError(
            f"unknown role {unknown[0]!r} in columns: choose from {', '.join(get_args(Role))}"
        )
    if computed := [role for role in columns if callable(columns[role]) and role != "rewards"]:
        raise ValueError(f"only rewards can be computed by a function: give {computed[0]} a column")
    roles = {
        role: find_columns(table, _as_names(value))
        for role, value in columns.items()
        if not callable(value)
    }
    taken = {name for role, names in roles.items() if role != "cluster" for name in names}
    free = [name for name in table.names if name not in taken]
    # In SCOPE-RL's logs, "terminal" comes with "done" and marks the time limit.
    keys = {name_key(name): name for name in free}
    if {"done", "terminal"} <= keys.keys() and not {"terminated", "truncated"} & columns.keys():
        roles["slot_end"] = [keys["terminal"]]
        free.remove(keys["terminal"])
    for role in _KNOWN:
        if role not in columns and not (role == "next_observations" and "observations" in columns):
            roles[role] = _well_known(table, role, free)
    if "observations" not in columns and not roles["observations"]:
        roles["observations"] = [x for x in free if name_key(x) == CONTEXT] or _members(
            CONTEXT, free
        )
    if "next_observations" not in columns and len(roles["observations"]):
        paired = successor_columns(roles["observations"], free)
        roles["next_observations"] = (
            paired or roles.get("next_observations") or _well_known_successors(table, roles, free)
        )
    for role in roles.keys() - {*_MULTI_COLUMN, "episode", "time"}:
        if len(roles[role]) > 1:
            raise ValueError(f"{role} must be one column, but is {', '.join(roles[role])}")
    if roles.get("action_probabilities") or "action_probabilities" in columns:
        roles.pop("log_probabilities")
    if "terminated" in columns and columns["terminated"] is None:
        roles.pop("done")
    return {role: names for role, names in roles.items() if names}


def could_be_log(columns: ColumnMap | None, names: list[str]) -> bool:
    """Whether a table with these names has the columns that the user named, and rewards."""
    try:
        roles = assign_roles(Table("", names, picker({})), columns)
    except ValueError:
        return False
    return "rewards" in roles or callable((columns or {}).get("rewards"))


def missing_role_error(table: Table, role: str) -> ValueError:
    more = {
        "rewards": "A function can compute them: --reward module:function",
        "observations": "If each row is a decision that has none, give max_episode_steps=1",
    }
    return ValueError(
        f"{table.origin} has no column of {role}. {_column_listing(table)}. Name the right one "
        f"with columns={{'{role}': NAME}}, or --column {role}=NAME. {more[role]}"
    )


def is_well_known(role: str, name: str) -> bool:
    """Whether a column, or the group that it is in, has a name that other tools give this role."""
    return re.sub(r"_?\d+$", "", name_key(name.partition("/")[0])) in _KNOWN[role].split()


def find_columns(table: Table, wanted: Sequence[str]) -> list[str]:
    """The table's own spelling of each name. The name of a group stands for its members."""
    found = []
    for name, place in zip(wanted, positions(wanted, table.names), strict=True):
        group = [other for other in table.names if other.startswith(f"{name}/")]
        if place is None and not group:
            raise ValueError(f"{table.origin} has no column {name!r}. {_column_listing(table)}")
        found += group if place is None else [single(table, place)]
    return found


def _as_names(value: Any) -> list[str]:
    several = isinstance(value, Iterable) and not isinstance(value, str)
    return [] if value is None else [str(name) for name in (value if several else [value])]


def _column_listing(table: Table) -> str:
    more = f", and {len(table.names) - 60} more" if len(table.names) > 60 else ""
    return f"Its columns are {', '.join(f'{name!r:.40}' for name in table.names[:60])}{more}"


def _well_known(table: Table, role: str, free: list[str]) -> list[str]:
    candidates = []
    for key in _KNOWN[role].split():
        candidates += [[name] for name in free if name_key(name) == key]
        if role in _MULTI_COLUMN and (members := _members(key, free)):
            candidates.append(members)
    if role == "time":
        return [name for (name,) in candidates]
    if len(candidates) > 1:
        names = " or ".join(repr(candidate[0]) for candidate in candidates)
        mapped = role if role in get_args(Role) else "terminated" if role == "done" else None
        fix = f"choose with columns={{'{mapped}': NAME}}" if mapped else "remove one"
        raise ValueError(f"in {table.origin}, {role} could be {names}: {fix}")
    return candidates[0] if candidates else []


def _members(key: str, names: list[str]) -> list[str]:
    """Columns such as ``obs_0, obs_1`` in the order of their numbers, or ``obs/x, obs/y``."""
    numbered = {
        int(m[1]): name for name in names if (m := re.fullmatch(rf"{key}_?(\d+)", name_key(name)))
    }
    grouped = [name for name in names if "/" in name and name_key(name.partition("/")[0]) == key]
    return [numbered[number] for number in sorted(numbered)] or sorted(grouped)


def _well_known_successors(table: Table, roles: Roles, free: list[str]) -> list[str]:
    """The well-known successors, which fit only if the observations are the well-known ones too."""
    is_usual = roles["observations"] == _well_known(table, "observations", roles["observations"])
    return _well_known(table, "next_observations", free) if is_usual else []
