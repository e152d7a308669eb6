"""Open a log, whatever holds it."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol, TypeAlias

from kerneltd.core.extras import import_extra
from kerneltd.core.progress import phase
from kerneltd.experience.action_spaces import ActionSpace, Declared, in_space, labels_of
from kerneltd.experience.archive import HEADER
from kerneltd.experience.logs import libraries
from kerneltd.experience.logs.libraries import D3rlpyDataset, MinariDataset, ReplayBuffer
from kerneltd.experience.logs.mending import Draft, mend
from kerneltd.experience.logs.options import Decimal, Ends, LogOptions, Missing, Outcomes
from kerneltd.experience.logs.roles import ColumnMap, column_name_test, could_be_log, is_well_known
from kerneltd.experience.logs.saved import read_transitions
from kerneltd.experience.schema import Schema
from kerneltd.experience.steps import Steps
from kerneltd.experience.tables.files import PICKLES, Sheets, names_a_table, open_table
from kerneltd.experience.tables.table import Table, as_pandas, from_frame, is_any_frame
from kerneltd.experience.transitions import Transitions, changed


class DataFrame(Protocol):
    """A frame of pandas, polars or pyarrow, described here so that type checkers need no stubs."""

    @property
    def columns(self) -> Any: ...


Log: TypeAlias = (
    Transitions
    | os.PathLike[str]
    | DataFrame
    | Mapping[str, Any]
    | MinariDataset
    | ReplayBuffer
    | D3rlpyDataset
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
    decimal: Decimal | None = None,
    action_space: ActionSpace | None = None,
    stored_on_arrival: Sequence[str] | None = None,
    missing: Missing | None = None,
    outcomes: Outcomes | None = None,
    scaled_actions: bool | None = None,
    sheet: str | None = None,
) -> Transitions:
    """Read logged episodes, in which a row holds a state, the action taken, and the reward after.

    Faults in the rows always raise a warning, and are repaired where the repair is unambiguous.
    The result's `summary` says what was understood. Nothing is ever unpickled.

    Args:
        dataset: a CSV, TSV, JSON Lines, Excel, Parquet, HDF5 or ``.npz`` file, a folder of Parquet
            files, a frame of pandas, polars or pyarrow, a dict of arrays, a Stable-Baselines3
            replay buffer, a d3rlpy data set, `Transitions`, or a Minari data set or its id.
        columns: the name, or a list of names, for each role whose columns are not named as in a
            well-known tool. The roles are the arguments of `Transitions`, "episode", "time",
            "cluster" for whose episodes they are, and "weights" for counts of like episodes.
            "rewards" may also be a function of the whole DataFrame, and None leaves a role out.
        ends: what an episode's last row means where no flag says: "terminated" if nothing can be
            earned after it, or "truncated" if the episode would have gone on.
        max_episode_steps: a time limit. Episodes are cut at this length, whether a flag marks it
            or not. With 1, each row is its own decision, and observations are optional. An
            episode column that then holds several episodes is the cluster.
        categories: the columns of numbers that are categories. Text and pandas' categories
            always are.
        date_format: how the time column is written, such as "%d/%m/%Y".
        encoding: that of a text file, if it is a code page other than Western Windows'.
        decimal: the decimal mark, "." or ",", if numbers such as 1.234 do not show it.
        action_space: the actions that could have been taken: a Gymnasium space, or a list of their
            labels or numbers. By default the source's own, or else the logged ones have to show it.
        stored_on_arrival: the roles, of "rewards" and "actions", that sit on the row after their
            step. An episode's last row is then its final state.
        missing: "carry" fills a gap in the observations with the last value in the episode, and
            before that with the column's median or commonest label. By default a gap is refused.
        outcomes: the reward for each label in the column of rewards. A blank is 0, and None marks
            a record that was cut there. If it gives only None, the other cells are read as numbers.
        scaled_actions: whether a replay buffer holds its actions scaled to ±1, if that is unclear.
        sheet: the name of a workbook's sheet, if several could be the log.

    Returns:
        The transitions, episode by episode.

    Raises:
        ValueError: if a column or a value is missing or unclear, the rows contradict an argument,
            nothing says how episodes end, or the file is damaged, a pickle, or over 8 GiB.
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
    given = {name: value for name, value in locals().items() if name != "dataset"}
    with phase("reading the log"):
        (found := mend(_draft(*_open(dataset, LogOptions(**given))))).warn()
    if not len(found.data):
        raise ValueError(
            "no row has a successor, because each is a cut episode of its own: check the episode "
            "column, or give ends='terminated' if episodes last one step"
        )
    return found.data


def is_log(value: Any) -> bool:
    """Whether `load_dataset` can read this. A string must name a file of a known format."""
    if isinstance(value, str):
        return names_a_table(Path(value))
    kinds = (
        is_any_frame,
        libraries.is_minari,
        libraries.is_replay_buffer,
        libraries.is_d3rlpy_dataset,
    )
    return isinstance(value, Transitions | Mapping | os.PathLike) or any(x(value) for x in kinds)


def _open(source: Any, options: LogOptions) -> tuple[Table | Transitions, LogOptions]:
    """The source's content, and the options with whatever the source itself says."""
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        if path.is_file() or is_log(str(source)) or path.suffix.lower() in PICKLES:
            table = open_table(
                path,
                options.encoding,
                options.decimal,
                column_name_test(options.columns),
                Sheets(options.sheet, partial(could_be_log, options.columns)),
            )
            return read_transitions(path) if HEADER in table.names else table, replace(
                options, sheet=None
            )
        source = _minari_by_id(str(source))
    if isinstance(source, Transitions):
        return source, options
    if libraries.is_minari(source):
        return libraries.from_minari(source), options
    if libraries.is_replay_buffer(source):
        data = libraries.from_replay_buffer(source, options.scaled_actions)
        return data, replace(options, scaled_actions=None)
    if libraries.is_d3rlpy_dataset(source):
        return libraries.from_d3rlpy(source, options)
    if isinstance(source, Mapping):
        return libraries.from_dict(source, options)
    if is_any_frame(source):
        return from_frame(_with_named_dates(as_pandas(source))), options
    raise TypeError(
        f"expected a file, a DataFrame, a dict of arrays, a replay buffer, or a Minari or d3rlpy "
        f"data set, got {source!r:.60}"
    )


def _with_named_dates(frame: Any) -> Any:
    """An index of dates says when steps were taken, also if it has no name."""
    is_dated = frame.index.name is None and frame.index.dtype.kind == "M"
    has_time = any(is_well_known("time", str(name)) for name in frame.columns)
    return frame.rename_axis("date") if is_dated and not has_time else frame


def _draft(content: Table | Transitions, options: LogOptions) -> Draft:
    if isinstance(content, Table):
        from kerneltd.experience.logs.assembly import draft_of  # which loads pandas

        options.refuse_all_but(
            "this is a table", *vars(options).keys() - {"scaled_actions", "sheet"}
        )
        if options.decimal is not None:
            content.decimal_mark, content.is_mark_stated = options.decimal, True
        return draft_of(content, options)
    options.refuse_all_but("these are already transitions", "max_episode_steps", "action_space")
    steps, limit = Steps.of(content), options.max_episode_steps
    if options.action_space is not None:
        steps = replace(steps, rows=_with_action_space(steps.rows, options.action_space))
    return Draft(steps, limit=limit, ends_are_known=limit is not None)


def _with_action_space(data: Transitions, space: Declared) -> Transitions:
    if data.actions is None:
        raise ValueError("action_space is given, but this log has no actions: leave it out")
    schema = data.schema or Schema()
    actions = in_space(data.actions, schema.actions, space)
    schema = replace(schema, actions=labels_of(space))
    own = None if schema == Schema() else schema
    return changed(data, {"actions": actions}, schema=own, action_space=space)


def _minari_by_id(name: str) -> MinariDataset:
    if not re.search(r"-v\d+$", name):
        raise FileNotFoundError(
            f"there is no file {name}, and a Minari id ends in a version, such as -v0"
        )
    return import_extra("minari", "minari").load_dataset(name, download=False)
