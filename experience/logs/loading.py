"""Open a log, whatever holds it."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol, TypeAlias

from kerneltd.core.extras import import_extra
from kerneltd.core.progress import phase
from kerneltd.experience.logs import libraries, saved
from kerneltd.experience.logs.faults import inspect_log
from kerneltd.experience.logs.libraries import MinariDataset, ReplayBuffer
from kerneltd.experience.logs.mending import cut_at
from kerneltd.experience.logs.options import Ends, LogOptions
from kerneltd.experience.logs.roles import ColumnMap, Roles, assign_roles, recognises
from kerneltd.experience.tables.files import PICKLES, names_a_table, open_table
from kerneltd.experience.tables.table import Table, from_frame, from_mapping, is_frame
from kerneltd.experience.transitions import Transitions


class DataFrame(Protocol):
    """A pandas DataFrame, described here so that type checkers need no stubs for it."""

    def itertuples(self) -> Any: ...


Log: TypeAlias = (
    Transitions | os.PathLike[str] | DataFrame | Mapping[str, Any] | MinariDataset | ReplayBuffer
)
"""Logged data, in memory or in a file."""


def load_dataset(
    dataset: Log | str,
    *,
    columns: ColumnMap | None = None,
    ends: Ends | None = None,
    max_episode_steps: int | None = None,
    categories: Sequence[str] = (),
    date_format: str | None = None,
    encoding: str | None = None,
) -> Transitions:
    """Read logged episodes, in which a row holds a state, the action taken, and the reward after.

    Faults that the rows show are mended where they have one reading, and always draw a warning.
    Nothing is ever unpickled.

    Args:
        dataset: a CSV, TSV, JSON Lines, Parquet, HDF5 or ``.npz`` file, a DataFrame, a dict of
            arrays, a Stable-Baselines3 replay buffer, `Transitions`, or a Minari data set or its
            id.
        columns: the name, or a list of names, for each role whose columns are not named as in a
            well-known tool. The roles are the arguments of `Transitions`, "episode" and "time".
            "rewards" may also be a function of the whole DataFrame, and None leaves a role out.
        ends: what an episode's last row means where no flag says: "terminated" if nothing can be
            earned after it, or "truncated" if the episode would have gone on.
        max_episode_steps: a time limit. Episodes that end at this length were cut, whatever
            their flag says.
        categories: the columns of numbers that are categories. Columns of text always are.
        date_format: how the time column is written, such as "%d/%m/%Y", if that is ambiguous.
        encoding: that of a text file, if it is a code page other than Western Windows'.

    Returns:
        The transitions, episode by episode.

    Raises:
        ValueError: if a column or a value is missing or unclear, nothing says how episodes end, or
            the file is damaged, a pickle, or over 8 GiB once unpacked.
        FileNotFoundError: if there is no such file.
        TypeError: if ``dataset`` is none of these.
        ImportError: if the format needs an extra that is not installed.

    Example:
        >>> import kerneltd as ktd
        >>> log = {"patient": [1, 2, 1], "pulse": [80, 95, 72], "outcome": [0, -1, 1]}
        >>> roles = {"episode": "patient", "observations": "pulse", "rewards": "outcome"}
        >>> ktd.load_dataset(log, columns=roles, ends="terminated").episode_returns()
        array([ 1., -1.])
    """
    options = LogOptions(columns, ends, max_episode_steps, categories, date_format, encoding)
    return read_log(dataset, options)[0]


def is_log(value: Any) -> bool:
    """Whether `load_dataset` is for this. Text counts only if it names a file of a known kind."""
    if isinstance(value, str):
        return names_a_table(Path(value))
    is_object = is_frame(value) or libraries.is_minari(value) or libraries.is_replay_buffer(value)
    return is_object or isinstance(value, Transitions | Mapping | os.PathLike)


@phase("reading the log")
def read_log(source: Any, options: LogOptions) -> tuple[Transitions, Roles]:
    """The transitions, and the role that each column was given."""
    roles: Roles = {}
    if isinstance(data := _open(source, options), Table):
        from kerneltd.experience.logs.assembly import transitions_of  # which loads pandas

        roles = assign_roles(data, options.columns, required=("observations", "rewards"))
        data = transitions_of(data, roles, options)
    else:
        if unused := [k for k, v in vars(options).items() if v and k != "max_episode_steps"]:
            raise ValueError(
                f"{unused[0]} is for tables, and these are already transitions: leave it out"
            )
        found = inspect_log(data, ends_are_known=options.max_episode_steps is not None)
        found.warn()
        data = found.data
    if options.max_episode_steps is not None:
        data = cut_at(data, int(options.max_episode_steps))
    if not len(data):
        raise ValueError(
            "no row has a successor, because each is a cut episode of its own: check the episode "
            "column, or give ends='terminated' if episodes last one step"
        )
    return data, roles


def _open(source: Any, options: LogOptions) -> Table | Transitions:
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        if path.is_file() or is_log(str(source)) or path.suffix.lower() in PICKLES:
            table = open_table(path, options.encoding, recognises(options.columns))
            return saved.read_transitions(path) if saved.HEADER in table.names else table
        source = _minari_by_id(str(source))
    if isinstance(source, Transitions):
        return source
    if libraries.is_minari(source):
        return libraries.from_minari(source)
    if libraries.is_replay_buffer(source):
        return libraries.from_replay_buffer(source)
    if is_frame(source):
        return from_frame(source)
    if isinstance(source, Mapping):
        return from_mapping(source)
    raise TypeError(
        f"expected a file, a DataFrame, a dict of arrays, a replay buffer or a Minari data set, "
        f"got {source!r:.60}"
    )


def _minari_by_id(name: str) -> MinariDataset:
    if not re.search(r"-v\d+$", name):
        raise FileNotFoundError(
            f"there is no file {name}, and a Minari id ends in a version, such as -v0"
        )
    return import_extra("minari", "minari").load_dataset(name, download=False)
