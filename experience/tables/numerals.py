"""Numbers as people, locales and programs write them."""

import re
from collections.abc import Iterable
from typing import Any

MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "<na>", "nat", "-", "?"}
"""What stands for a gap in a column of numbers, in lower case."""

UNCLEAR = "?"
"""In place of a decimal mark: even a number such as 1.234 has two readings."""

_PLAIN = re.compile(r"-?\d+(\.\d+)?")
_NOT_NUMERIC = re.compile(r"(?i)^(?![+-]?inf)[^\W\d]|[:/]")  # a word or a date
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ",."}
_DECIMAL = {
    mark: re.compile(rf"[(+−-]?(\d[\d\s'\{other}]*)?\{mark}\d+([eE][+-]?\d+)?[)-]?")
    for mark, other in (",.", ".,")
}


def decimal_mark_in(texts: Iterable[str]) -> str | None:
    """The decimal mark that these cells show beyond doubt, if any, or `UNCLEAR` if both."""
    found = set()
    for text in texts:
        for mark, other in (",.", ".,"):
            if mark in text and is_grouped(text, mark):
                found |= {other} if text.count(mark) > 1 else set()
            elif mark in text and mark not in found and _DECIMAL[mark].fullmatch(text):
                found.add(mark)
    return UNCLEAR if len(found) > 1 else next(iter(found), None)


def is_grouped(text: str, mark: str) -> bool:
    """Whether the mark could separate thousands, as in 1,234."""
    return bool(_GROUPED[mark].fullmatch(text))


def looks_numeric(text: str) -> bool:
    if _PLAIN.fullmatch(text):
        return True
    return not _NOT_NUMERIC.search(text) and any(number_in(text, mark) is not None for mark in ",.")


def number_in(text: str, mark: str | None) -> float | None:
    text = text.replace("−", "-")
    if wrapped := re.fullmatch(r"\(([\d.,\s]+)\)|([\d.,\s]+)-", text):  # as accountants write
        text = f"-{wrapped[1] or wrapped[2]}"
    text = re.sub(r"(?<=\d)[\s'](?=\d{3}(\D|$))", "", text)
    if mark is not None:
        whole, point, rest = text.partition(mark)
        other = "." if mark == "," else ","
        if is_grouped(whole, other):
            whole = whole.replace(other, "")
        if other in whole:
            return None
        text = whole + "." * len(point) + rest
    try:
        return None if "_" in text or text.casefold() == "nan" else float(text)
    except ValueError:
        return None


def list_in(text: str) -> Any:
    """The numbers in ``[1, 2]``, ``[1 2]`` or ``(1, 2)``. Anything else comes back as it is."""
    inside = re.sub(r"^array|^tensor|, dtype=[\w.]+", "", text)
    words = {"True": "1", "False": "0"}
    try:
        return [float(words.get(x, x)) for x in re.split(r"[\s,;()\[\]]+", inside) if x]
    except ValueError:
        return None if text.casefold() in MISSING else text
