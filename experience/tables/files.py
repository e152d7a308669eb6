"""Open a file of columns, by its suffix."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from kerneltd.core.compression import check_unpacked_size, inner_suffix, is_compressed
from kerneltd.experience.tables import binary_files
from kerneltd.experience.tables.table import Table

_DELIMITED, _JSON = (".csv", ".tsv", ".tab", ".txt"), (".jsonl", ".ndjson", ".json")
_WORKBOOKS = (".xlsx", ".xlsm")
_BINARY = {
    ".npz": binary_files.read_npz,
    ".npy": binary_files.read_npy,
    ".parquet": binary_files.read_parquet,
    ".pq": binary_files.read_parquet,
    ".hdf5": binary_files.read_hdf5,
    ".h5": binary_files.read_hdf5,
}
PICKLES = (".pkl", ".pickle", ".pt", ".pth", ".joblib")


class Sheets(NamedTuple):
    """Which of a workbook's to read: the one of this name, or else the one whose header fits."""

    name: str | None
    fits: Callable[[list[str]], bool] = lambda names: False


def names_a_table(path: Path) -> bool:
    """Whether the path has the suffix of a known format, or is a folder of Parquet files."""
    if is_compressed(path) or path.suffix.lower() in (*_DELIMITED, *_JSON, *_WORKBOOKS, *_BINARY):
        return True
    return bool(path.name) and os.path.isdir(path) and bool(binary_files.parquet_files(path))


def open_table(
    path: Path,
    encoding: str | None,
    decimal: str | None,
    is_known: Callable[[str], bool],
    sheets: Sheets,
) -> Table:
    """A file's columns. ``is_known`` tells a header row from a title."""
    if sheets.name is not None and path.suffix.lower() not in _WORKBOOKS:
        raise ValueError(f"sheet is for workbooks, and {path} is not one: leave it out")
    if path.is_dir():
        if not binary_files.parquet_files(path):
            raise ValueError(f"{path} is a folder with no Parquet files: give a file in it")
        return binary_files.read_parquet(path)
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    suffix = inner_suffix(path)
    if suffix in PICKLES:
        raise ValueError(
            f"{path} is a pickle, which could run code and is never opened: load it yourself if "
            "you trust it, and pass the object"
        )
    is_text = suffix in (*_DELIMITED, *_JSON)
    if not is_text and (suffix not in (*_BINARY, *_WORKBOOKS) or is_compressed(path)):
        raise ValueError(
            f"{path} is of no kind that can be read: save it as CSV, TSV or JSON Lines, which may "
            "be compressed, or as .xlsx, Parquet, HDF5 or .npz"
        )
    check_unpacked_size(path)
    if suffix in _BINARY:
        return _BINARY[suffix](path)
    from kerneltd.experience.tables import json_files, text_files, workbooks  # which load pandas

    if suffix in _JSON:
        return json_files.read_json_lines(path, encoding)
    if suffix in _WORKBOOKS:
        return workbooks.read_workbook(path, is_known, *sheets)
    return text_files.read_delimited(path, encoding, decimal, is_known)
