"""NumPy, HDF5 and Parquet files. Sizes are checked first, and nothing is unpickled."""

import contextlib
import re
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from kerneltd.core.extras import import_extra
from kerneltd.core.files import array_names, check_size, read_arrays
from kerneltd.experience.schema import natural_key
from kerneltd.experience.tables.table import Columns, Table, from_episodes, from_frame, from_mapping

_CORRUPTION_ERRORS = (
    OSError,
    EOFError,
    KeyError,
    ValueError,
    TypeError,
    RuntimeError,
    SyntaxError,
    zipfile.BadZipFile,
)


def read_npz(path: Path) -> Table:
    return Table(str(path), array_names(path), lambda names, _: read_arrays(path, names))


def read_npy(path: Path) -> Table:
    """Read one array of observations. It is memory-mapped, so a false header allocates nothing."""
    with readable(path, "an .npy file of plain numbers"):
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    return from_mapping({"observations": np.array(array)}, str(path))


def parquet_files(folder: Path) -> list[Path]:
    """The files of a partitioned Parquet data set, with part 9 before part 10."""
    found = (x for pattern in ("*.parquet", "*.pq") for x in folder.rglob(pattern) if x.is_file())
    shown = (x for x in found if not any(p[0] in "._" for p in x.relative_to(folder).parts))
    return sorted(shown, key=lambda file: natural_key(file.as_posix()))


def read_parquet(path: Path) -> Table:
    """A file, or a folder of them. Folders such as ``ward=icu`` give a column."""
    arrow, parquet = (import_extra(name, "formats") for name in ("pyarrow", "pyarrow.parquet"))
    files, size, parts = parquet_files(path) if path.is_dir() else [path], 0, []
    for part in files:
        with readable(part, "a Parquet file"), part.open("rb") as file:
            metadata = parquet.read_metadata(file)
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
        widths = {
            x.path: max(x.length or 0, 8)
            for x in map(metadata.schema.column, range(metadata.num_columns))
        }
        size += sum(
            max(c.total_uncompressed_size, widths[c.path_in_schema] * c.num_values) for c in chunks
        )
        check_size(path, size)
        # As dictionaries, a long text that repeats is held once.
        text = {c.path_in_schema for c in chunks if c.physical_type == "BYTE_ARRAY"}
        with readable(part, "a Parquet file"), part.open("rb") as file:
            kinds = metadata.schema.to_arrow_schema()  # which has a category's own order
            text -= {x.name for x in kinds if arrow.types.is_dictionary(x.type)}
            parts.append(parquet.ParquetFile(file, read_dictionary=sorted(text)).read())
    with readable(path, "a Parquet data set whose files have the same columns"):
        joined = arrow.concat_tables(parts, promote_options="permissive")
        flat = _without_structs(joined, arrow)
        nested = (x for column in flat.columns if column.type.num_fields for x in column.chunks)
        size += sum(_decoded_size(chunk, arrow) for chunk in nested)
    check_size(path, size)
    with readable(path, "a Parquet data set whose files have the same columns"):
        frame = flat.to_pandas(ignore_metadata=True, integer_object_nulls=True)
    pandas_types = (joined.schema.pandas_metadata or {}).get("columns", ())
    categories = {x["field_name"] for x in pandas_types if x["pandas_type"] == "categorical"}
    for name in set(frame.select_dtypes("category")) - categories:  # only dictionary-encoded
        frame[name] = frame[name].astype(object)
    plain = [name for name in categories & set(frame) if frame[name].dtype != "category"]
    frame = frame.astype(dict.fromkeys(plain, "category"))
    counts = [part.num_rows for part in parts]
    keys = [_partition(file.parent.relative_to(path)) if file != path else {} for file in files]
    for name in dict.fromkeys(name for own in keys for name in own if name not in frame):
        frame[name] = np.repeat(np.array([own.get(name) for own in keys], object), counts)
    table = from_frame(frame, str(path))
    table.dicts = {x.name for x in joined.schema if arrow.types.is_struct(x.type)}
    # Files such as part-0 and part-1 show their order, but those with random names do not.
    stems = [str(x.with_name(re.sub(r"(?<![a-f\d])\d+(?![a-f\d])", "", x.name))) for x in files]
    if len(set(stems)) > 1:
        table.parts = np.unique(stems, return_inverse=True)[1].repeat(counts)
    return table


def _without_structs(table: Any, arrow: Any) -> Any:
    """Each field of a struct as a column ``name/field``, which keeps its text as a dictionary."""
    names, columns = [], []
    pending = list(zip(table.column_names, table.columns, strict=True))
    while pending:
        name, column = pending.pop(0)
        if arrow.types.is_struct(column.type):
            fields = zip((f"{name}/{x.name}" for x in column.type), column.flatten(), strict=True)
            pending[:0] = sorted(fields, key=lambda field: field[0])
        else:
            names.append(name)
            columns.append(column)
    return arrow.Table.from_arrays(columns, names)


def _decoded_size(array: Any, arrow: Any) -> int:
    """The bytes of the text in lists, of which each repeat becomes a copy in pandas."""
    if arrow.types.is_dictionary(array.type):
        compute = import_extra("pyarrow.compute", "formats")
        return int(
            compute.sum(compute.binary_length(array.dictionary).take(array.indices)).as_py() or 0
        )
    if arrow.types.is_struct(array.type):
        return sum(_decoded_size(field, arrow) for field in array.flatten())
    return _decoded_size(array.values, arrow) if array.type.num_fields else 0


def _partition(folders: Path) -> dict[str, str | None]:
    pairs = (unquote(name).split("=", 1) for name in folders.parts if "=" in name)
    return {key: None if value == "__HIVE_DEFAULT_PARTITION__" else value for key, value in pairs}


def read_hdf5(path: Path) -> Table:
    """Arrays by their path. Groups ``episode_0``, ``episode_1``, and so on, are joined."""
    h5py = import_extra("h5py", "formats")
    sizes: dict[str, int] = {}

    def visit(name: str, item: Any) -> None:  # Links and data in other files are not followed.
        if isinstance(item, h5py.Dataset) and item.shape and not (item.external or item.is_virtual):
            sizes[name] = item.size * item.dtype.itemsize

    with readable(path, "an HDF5 file"), h5py.File(path, "r") as file:
        file.visititems(visit)
        is_dump = "num_episodes" in file and "rewards_0" in sizes
    if is_dump:
        return _read_d3rlpy_dump(path, sizes)
    if any(re.search(r"(^|/)(block0_values|_i_table/.*)$", name) for name in sizes):
        raise ValueError(
            f"{path} is pandas' own HDF5 store, which may hold pickles: open it with "
            "pandas.read_hdf if you trust it, and pass the DataFrame"
        )
    episodes = sorted(
        {m[0] for name in sizes if (m := re.match(r"episode_\d+/", name))},
        key=lambda name: int(name[8:-1]),
    )
    prefixes = episodes or [_shared_group(list(sizes))]
    names = [name.removeprefix(prefixes[0]) for name in sizes if name.startswith(prefixes[0])]

    def read(wanted: Collection[str], _: Collection[str]) -> Columns:
        check_size(path, sum(sizes.get(prefix + name, 0) for prefix in prefixes for name in wanted))
        with readable(path, "an HDF5 file"), h5py.File(path, "r") as file:
            parts = {
                name: [file[prefix + name][()] for prefix in prefixes]
                for name in wanted
                if name in names
            }
        found = {
            name: np.concatenate(arrays) if episodes else arrays[0]
            for name, arrays in parts.items()
        }
        if episodes:
            steps = np.min([list(map(len, arrays)) for arrays in parts.values()], axis=0)
            found["episode"] = np.repeat(np.arange(len(episodes)), steps)
        return found

    return Table(str(path), [*names, *(["episode"] if episodes else [])], read)


def _read_d3rlpy_dump(path: Path, sizes: dict[str, int]) -> Table:
    """``rewards_0``, ``rewards_1``, … are episodes, and ``observations_0_1`` is part of a tuple."""
    check_size(path, sum(sizes.values()))
    parts = sorted(
        (m[1] for x in sizes if (m := re.fullmatch(r"observations_0(_\d+|)", x))), key=natural_key
    )
    with (
        readable(path, "a d3rlpy data set"),
        import_extra("h5py", "formats").File(path, "r") as file,
    ):
        count = int(file["num_episodes"][()])

        def by_episode(key: str, part: str = "") -> list[np.ndarray]:
            if absent := {f"{key}_{i}{part}" for i in range(min(count, len(sizes)))} - sizes.keys():
                raise KeyError(min(absent))
            return [file[f"{key}_{i}{part}"][()] for i in range(count)]

        columns = {f"observations{part}": by_episode("observations", part) for part in parts}
        columns |= {key: by_episode(key) for key in ("actions", "rewards")}
        return from_episodes(
            columns, [bool(file[f"terminated_{i}"][()]) for i in range(count)], str(path)
        )


def _shared_group(names: list[str]) -> str:
    """The group that holds everything, if there is one."""
    groups = {name.partition("/")[0] + "/" if "/" in name else "" for name in names}
    return groups.pop() if len(groups) == 1 else ""


@contextlib.contextmanager
def readable(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except _CORRUPTION_ERRORS as error:
        raise ValueError(
            f"{path} is cut short, damaged, or not {kind} ({error}): write it again"
        ) from None
