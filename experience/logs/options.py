"""The options with which a user says how to read a log."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

from kerneltd.core.arguments import as_choice, as_count, as_flag, as_number
from kerneltd.experience.action_spaces import as_action_space
from kerneltd.experience.logs.roles import ColumnMap
from kerneltd.experience.schema import label_key

Ends: TypeAlias = Literal["terminated", "truncated"]
Missing: TypeAlias = Literal["carry"]
Decimal: TypeAlias = Literal[".", ","]
Outcomes: TypeAlias = Mapping[str, float | None]

_ARRIVAL_ROLES = ("rewards", "actions")


@dataclass(frozen=True)
class LogOptions:
    """The arguments of `load_dataset`, checked."""

    columns: ColumnMap | None = None
    ends: Ends | None = None
    max_episode_steps: int | None = None
    categories: Sequence[str] = ()
    date_format: str | None = None
    encoding: str | None = None
    decimal: Decimal | None = None
    action_space: Any = None
    stored_on_arrival: Sequence[str] | None = None
    missing: Missing | None = None
    outcomes: Outcomes | None = None
    scaled_actions: bool | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.columns, Mapping | None):
            raise TypeError("columns maps roles to names: {'observations': ['pulse', 'pressure']}")
        checks: dict[str, Callable[[Any], Any]] = {
            "ends": lambda x: as_choice("ends", x, get_args(Ends)),
            "max_episode_steps": lambda x: as_count("max_episode_steps", x),
            "categories": lambda x: [x] if isinstance(x, str) else list(x),
            "decimal": as_decimal_mark,
            "action_space": as_action_space,
            "stored_on_arrival": _as_arrival_roles,
            "missing": lambda x: as_choice("way to fill gaps (missing)", x, get_args(Missing)),
            "sheet": str,
            "outcomes": _as_outcomes,
            "scaled_actions": lambda x: as_flag("scaled_actions", x),
        }
        for name, check in checks.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check(value))

    def refuse_all_but(self, source: str, *allowed: str) -> None:
        """Raise if an option was given that would do nothing for this kind of source."""
        for name, value in vars(self).items():
            if name not in allowed and value not in (None, [], {}):
                kind = {"scaled_actions": "replay buffers", "sheet": "workbooks"}.get(
                    name, "tables"
                )
                raise ValueError(f"{name} is for {kind}, and {source}: leave it out")


def as_decimal_mark(mark: Any) -> str:
    if mark not in get_args(Decimal):
        raise ValueError(f"decimal must be '.' or ',', got {mark!r}")
    return str(mark)


def _as_arrival_roles(roles: Any) -> list[str]:
    named = roles if isinstance(roles, list | tuple | set) else [roles]
    return [as_choice("role in stored_on_arrival", role, _ARRIVAL_ROLES) for role in named]


def _as_outcomes(outcomes: Any) -> Outcomes:
    if not isinstance(outcomes, Mapping) or not outcomes:
        raise TypeError(
            "outcomes maps labels to rewards: {'recovered': 1, 'died': 0, 'lost': None}"
        )
    if len(set(map(label_key, outcomes))) < len(outcomes):
        raise ValueError("outcomes has two labels that differ only in case or spacing: keep one")
    return {
        str(label): None if reward is None else as_number(f"the reward of {label!r}", reward)
        for label, reward in outcomes.items()
    }
