"""Open a file that may be compressed, unless it is larger than the limit once unpacked."""

import bz2
import contextlib
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from kerneltd.core.files import check_size

_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_CORRUPTION_ERRORS = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, OSError)


def inner_suffix(path: Path) -> str:
    """The suffix, in lower case, of what the file holds: ".csv" for ``log.CSV.gz``."""
    suffix = path.suffix.lower()
    if suffix == ".zip":
        with _reporting_damage(path), zipfile.ZipFile(path) as archive:
            return Path(_only_member(archive, path).filename).suffix.lower()
    return Path(path.stem).suffix.lower() if suffix in _OPENERS else suffix


def is_compressed(path: Path) -> bool:
    return path.suffix.lower() in (".zip", *_OPENERS)


def check_unpacked_size(path: Path) -> None:
    """Raise if the content is too large. A stream's stated size is unreliable, so it is counted."""
    if path.suffix.lower() in _OPENERS:
        with opened(path) as file:
            size = 0
            while piece := file.read(2**24):
                check_size(path, size := size + len(piece))
    elif path.suffix.lower() == ".zip":
        with _reporting_damage(path), zipfile.ZipFile(path) as archive:
            check_size(path, _only_member(archive, path).file_size)
    else:
        check_size(path, path.stat().st_size)


@contextlib.contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    with _reporting_damage(path), contextlib.ExitStack() as stack:
        if path.suffix.lower() == ".zip":
            archive = stack.enter_context(zipfile.ZipFile(path))
            yield stack.enter_context(archive.open(_only_member(archive, path)))
        else:
            yield stack.enter_context(_OPENERS.get(path.suffix.lower(), open)(path, "rb"))


def _only_member(archive: zipfile.ZipFile, path: Path) -> zipfile.ZipInfo:
    members = [
        m for m in archive.infolist() if not (m.is_dir() or m.filename.startswith("__MACOSX"))
    ]
    if len(members) != 1:
        raise ValueError(f"{path} holds {len(members)} files: unpack it, and give the one you mean")
    return members[0]


@contextlib.contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except _CORRUPTION_ERRORS as error:
        if getattr(error, "errno", None):  # the system's own, such as a missing permission
            raise
        raise ValueError(f"{path} is cut short or damaged ({error}): copy it again") from None
