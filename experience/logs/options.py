"""What a user can say about a log that its rows do not."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

from kerneltd.core.arguments import as_choice, as_count
from kerneltd.experience.logs.roles import ColumnMap

Ends: TypeAlias = Literal["terminated", "truncated"]


@dataclass(frozen=True)
class LogOptions:
    """The arguments of `load_dataset`."""

    columns: ColumnMap | None = None
    ends: Ends | None = None
    max_episode_steps: int | None = None
    categories: Sequence[str] = ()
    date_format: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.columns, Mapping | None):
            raise TypeError("columns maps roles to names: {'observations': ['pulse', 'pressure']}")
        if self.ends is not None:
            as_choice("ends", self.ends, get_args(Ends))
        if self.max_episode_steps is not None:
            as_count("max_episode_steps", self.max_episode_steps)
        if isinstance(self.categories, str):
            object.__setattr__(self, "categories", [self.categories])
