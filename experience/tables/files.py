"""Open a file of columns, by its suffix."""

from collections.abc import Callable
from pathlib import Path

from kerneltd.core.compression import check_unpacked_size, inner_suffix, is_compressed
from kerneltd.experience.tables import binary_files
from kerneltd.experience.tables.table import Table

_DELIMITED, _JSON = (".csv", ".tsv", ".tab", ".txt"), (".jsonl", ".ndjson", ".json")
_BINARY = {
    ".npz": binary_files.read_npz,
    ".npy": binary_files.read_npy,
    ".parquet": binary_files.read_parquet,
    ".pq": binary_files.read_parquet,
    ".hdf5": binary_files.read_hdf5,
    ".h5": binary_files.read_hdf5,
}
PICKLES = (".pkl", ".pickle", ".pt", ".pth", ".joblib")


def names_a_table(path: Path) -> bool:
    return is_compressed(path) or path.suffix.lower() in (*_DELIMITED, *_JSON, *_BINARY)


def open_table(path: Path, encoding: str | None, is_known: Callable[[str], bool]) -> Table:
    """A file's columns. ``is_known`` tells a header row from a title."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    suffix = inner_suffix(path)
    if suffix in PICKLES:
        raise ValueError(
            f"{path} is a pickle, which could run code and is never opened: load it yourself if "
            "you trust it, and pass the object"
        )
    if suffix not in (*_DELIMITED, *_JSON) and (suffix not in _BINARY or is_compressed(path)):
        raise ValueError(
            f"{path} is of no kind that can be read: save it as CSV, TSV or JSON Lines, which may "
            "be compressed, or as Parquet, HDF5 or .npz"
        )
    check_unpacked_size(path)
    if suffix in _BINARY:
        return _BINARY[suffix](path)
    from kerneltd.experience.tables import text_files  # which loads pandas

    if suffix in _JSON:
        return text_files.read_json_lines(path, encoding)
    return text_files.read_delimited(path, encoding, is_known)
