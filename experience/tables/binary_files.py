"""NumPy, HDF5 and Parquet files. Sizes are checked first, and nothing is unpickled."""

import contextlib
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from kerneltd.core.extras import import_extra
from kerneltd.core.files import array_names, check_size, read_arrays
from kerneltd.experience.tables.table import Columns, Table, from_frame, from_mapping


def read_npz(path: Path) -> Table:
    return Table(str(path), array_names(path), lambda names, _: read_arrays(path, names))


def read_npy(path: Path) -> Table:
    """One array of observations. It is mapped, so its header cannot claim too much."""
    with _readable(path, "an .npy file of plain numbers"):
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    return from_mapping({"observations": np.array(array)}, str(path))


def read_parquet(path: Path) -> Table:
    parquet = import_extra("pyarrow.parquet", "formats")
    with _readable(path, "a Parquet file"), path.open("rb") as file:
        metadata = parquet.read_metadata(file)
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
    check_size(path, sum(max(c.total_uncompressed_size, 8 * c.num_values) for c in chunks))
    # As dictionaries, a long text that repeats is held once.
    text = {c.path_in_schema for c in chunks if c.physical_type == "BYTE_ARRAY"}
    with _readable(path, "a Parquet file"), path.open("rb") as file:
        plain = [name for name in text if "." not in name]
        frame = (
            parquet.ParquetFile(file, read_dictionary=plain).read().to_pandas(ignore_metadata=True)
        )
    return from_frame(frame, str(path))


def read_hdf5(path: Path) -> Table:
    """Arrays by their path. Groups ``episode_0``, ``episode_1``, and so on, are joined."""
    h5py = import_extra("h5py", "formats")
    sizes: dict[str, int] = {}

    def visit(name: str, item: Any) -> None:  # Links and data in other files are not followed.
        if isinstance(item, h5py.Dataset) and item.shape and not (item.external or item.is_virtual):
            sizes[name] = item.size * item.dtype.itemsize

    with _readable(path, "an HDF5 file"), h5py.File(path, "r") as file:
        file.visititems(visit)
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
        with _readable(path, "an HDF5 file"), h5py.File(path, "r") as file:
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


def _shared_group(names: list[str]) -> str:
    """The group that holds everything, if there is one."""
    groups = {name.partition("/")[0] + "/" if "/" in name else "" for name in names}
    return groups.pop() if len(groups) == 1 else ""


@contextlib.contextmanager
def _readable(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, KeyError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{path} is cut short, damaged, or not {kind} ({error}): write it again"
        ) from None
