"""Open a text file in the encoding that it shows, or that the user gives."""

import codecs
import contextlib
import functools
import io
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from kerneltd.core.compression import opened
from kerneltd.core.files import encoding_of
from kerneltd.core.warning import warn


def _as_windows_text(error: Any) -> tuple[str, int]:
    """A byte that is not UTF-8 is read as Western Windows text, which keeps labels distinct."""
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "backslashreplace"), error.start + 1


codecs.register_error("kerneltd_cp1252", _as_windows_text)


@contextlib.contextmanager
def opened_text(path: Path, encoding: str | None) -> Iterator[IO[str]]:
    with opened(path) as file:
        marked = encoding_of(file.read(4))
        file.seek(0)
        try:
            errors = "kerneltd_cp1252" if encoding is None and marked == "utf-8-sig" else "strict"
            is_utf8 = encoding is not None and codecs.lookup(encoding).name == "utf-8"
            yield io.TextIOWrapper(file, "utf-8-sig" if is_utf8 else encoding or marked, errors)
        except LookupError as error:
            if type(error) is not LookupError:
                raise
            raise ValueError(f"{error}: give one that Python knows, such as 'cp1251'") from None
        except UnicodeError as error:
            raise ValueError(f"{path} cannot be decoded ({error}): give its encoding") from None


def text_check(path: Path, encoding: str | None) -> Callable[[], None]:
    @functools.cache
    def check() -> None:
        with opened(path) as file:
            if encoding is not None or encoding_of(file.read(4)) != "utf-8-sig":
                return
            file.seek(0)
            try:
                for _ in codecs.iterdecode(iter(lambda: file.read(2**20), b""), "utf-8"):
                    pass
            except UnicodeDecodeError:
                warn(
                    f"{path} is not UTF-8, so its text was read as Western Windows text (cp1252): "
                    "if the labels look wrong, give its encoding"
                )

    return check
