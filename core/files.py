"""Read ``.npz`` files defensively, and write any file atomically."""

import codecs
import contextlib
import math
import os
import re
import tempfile
import time
import tokenize
import uuid
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from kerneltd.core.limits import MAX_BYTES
from kerneltd.core.types import PathLike
from kerneltd.core.warning import warn

_PAUSES = (0, 0.02, 0.05, 0.1, 0.2, 0.4, 0.8)  # seconds before each attempt to replace a file

# Everything that zipfile and numpy raise for bytes that are not what they claim to be.
_CORRUPTION_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    EOFError,
    OSError,
    RuntimeError,
    SyntaxError,
    ValueError,
)


def check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{path} unpacks to at least {size / 2**30:.3g} GiB, over the limit of "
            f"{MAX_BYTES / 2**30:.3g} GiB: split it, or keep only what is needed"
        )


def encoding_of(start: bytes) -> str:
    """The encoding that a text file's first four bytes show, or else UTF-8."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def array_names(path: Path) -> list[str]:
    with _archive(path) as archive:
        return [name.removesuffix(".npy") for name in archive.namelist()]


def read_arrays(path: Path, names: Collection[str] | None = None) -> dict[str, np.ndarray]:
    """Read the named arrays, or all. Sizes are checked first, and nothing is unpickled."""
    with _archive(path) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
    check_size(path, sum(member.file_size for member in members.values()))
    with _archive(path) as archive:
        return {
            name: _read(archive, members[name]) for name in (members if names is None else names)
        }


@contextlib.contextmanager
def _archive(path: Path) -> Iterator[zipfile.ZipFile]:
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                yield archive
        except _CORRUPTION_ERRORS as error:
            raise ValueError(
                f"{path} is cut short, damaged, or not an .npz file of plain arrays ({error}): "
                "copy or write it again"
            ) from None


def _read(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(member) as stream:
        is_version_1 = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
        if dtype.hasobject:
            raise ValueError(f"{member.filename} is a pickle, which could run code if opened")
        if stream.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
            raise ValueError(f"{member.filename} is not the size that it claims")
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)


class FileHeldError(PermissionError):
    """Another program holds the file, so the new content is in its `spare_path`."""


def safe_name(name: str) -> str:
    """Any text as the name of one file or folder."""
    return re.sub(r'[\x00-\x1f/\\:*?"<>|]', "_", name).lstrip(".")[:60] or "run"


def spare_path(path: Path) -> Path:
    return path.with_name(f"{path.stem}.new{path.suffix}")


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of ``path`` only once it is whole and on disk.

    Windows refuses to replace a file that is open elsewhere. A virus scanner soon lets go, so this
    waits a little. Excel does not, so the content is then kept, and `FileHeldError` says where.
    """
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: create the folder {path.parent} first")
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if not _replace_with_retries(temporary, path):
            spare = temporary.replace(spare_path(path))
            raise FileHeldError(
                f"{path} is open in another program, so this was written to {spare} instead: "
                "close that program"
            )
    finally:
        temporary.unlink(missing_ok=True)


def write_or_spare(path: Path, write: Callable[[Path], object]) -> Path:
    """Call ``write``, which uses `atomic_write`, and return the path written. A lock only warns."""
    try:
        write(path)
    except FileHeldError as error:
        warn(str(error))
        return spare_path(path)
    return path


def write_bytes(path: Path, content: bytes) -> Path:
    """Write bytes atomically and return the path written, as `write_or_spare` does."""

    def write(target: Path) -> None:
        with atomic_write(target) as file:
            file.write(content)

    return write_or_spare(path, write)


def _replace_with_retries(temporary: Path, path: Path) -> bool:
    for pause in _PAUSES:
        time.sleep(pause)
        with contextlib.suppress(PermissionError):
            temporary.replace(path)
            return True
    return False


def writable_folder(path: PathLike) -> Path:
    """Check that a folder can be written to, without creating it, and return its path."""
    folder = Path(path)
    try:
        existing = next(p for p in (folder, *folder.absolute().parents) if p.exists())
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise ValueError(
            f"cannot write to the folder {folder} ({error.strerror}): choose another"
        ) from None
    return folder
