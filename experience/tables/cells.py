"""Turn a column, as people and spreadsheets write it, into numbers, categories, flags or times."""

import re
import unicodedata
import warnings
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any, SupportsInt

import numpy as np
import pandas as pd

from kerneltd.core.types import Flags, Floats
from kerneltd.experience.schema import label_key
from kerneltd.experience.tables.table import Table

_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "<na>", "nat", "-", "?"}
_TRUE = ("true", "yes", "t", "y", "wahr", "vrai", "verdadero", "vero", "waar")
_FALSE = ("false", "no", "f", "n", "falsch", "faux", "falso", "onwaar")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ",."}
_LIST = re.compile(r"(array\(|tensor\()?\[|\([^,]*, |\([^,]*,\)")
_TIGHT_TUPLE = re.compile(r"\(-?[\d.]+(,-?[\d.]+)+\)")  # or a negative with a decimal comma
_WRAPPED = re.compile(r"(?:np\.\w+|tensor)\(([^()\[\],]*)\)")  # as NumPy and torch print a number
_WITH_UNIT = re.compile(r"[-+]?[$€£¥]\s?-?[\d.,]+|[-+]?[\d.,]*\d\s?[%$€£¥]")
_BLANKS = {
    "",
    "NA",
    "N/A",
    "#N/A",
    "NULL",
    "<NA>",
    "NaN",
    "nan",
}  # how programs write an empty cell
_DEBRIS = re.compile(r"\x00|\x1b\[[\d;]*m")  # padding, and a terminal's colour codes
_DIGITS = re.compile(r"\d+")
_DAY_AND_MONTH = re.compile(r"(\d{1,2})([/.-])(\d{1,2})\2(\d{4}|\d{2})\b(.*)")
# Base64 of the magic numbers of an LZ4 frame and of a pickle, as RLlib packs observations.
_PACKED = ("BCJNG", "gASV", "gAWV")


@dataclass
class Cells:
    """One column of a table. Missing cells become NaN, for the caller to judge."""

    table: Table
    name: str
    values: Any

    def __post_init__(self) -> None:
        values = self.values
        if isinstance(values, pd.Series) and values.dtype.kind in "biuf":
            nullable = not isinstance(values.dtype, np.dtype) and values.hasnans
            values = values.to_numpy(float, na_value=np.nan) if nullable else values.to_numpy()
        elif not isinstance(values, pd.Series):
            values = (
                np.ma.filled(values.astype(float), np.nan)
                if np.ma.is_masked(values)
                else np.asarray(values)
            )
            if values.ndim == 0:
                raise ValueError(f"{self.name} in {self.table.origin} is one value, not a column")
            if values.dtype.kind not in "biuf":
                values = pd.Series(values.ravel() if values[:1].size == 1 else list(values))
        self.values = values

    def error(self, row: SupportsInt, problem: str) -> ValueError:
        where = f"{self.table.origin}, {self.table.row_name(int(row))}, column {self.name!r}"
        return ValueError(f"{where}: {problem}")

    def require_complete(self, converted: np.ndarray, rows: Any = slice(None)) -> None:
        """Refuse a cell in these rows that came out as missing or infinite."""
        missing = missing_rows(converted)
        if missing.any() and (found := np.arange(len(missing))[rows][missing[rows]]).size:
            count = f", as in {len(found) - 1:,} more rows" if len(found) > 1 else ""
            raise self.error(
                found.min(),
                f"the value is missing or not finite{count}: fill it in, or remove its episode",
            )

    def numbers(self) -> np.ndarray:
        """An array with one row a step."""
        found = self._numbers(may_be_text=False)
        assert found is not None
        return found

    def numbers_or_labels(self, as_labels: bool = False) -> tuple[np.ndarray, tuple[str, ...]]:
        """Numbers and no labels, or else each cell's position among the sorted labels."""
        found = None if as_labels else self._numbers(may_be_text=True)
        return self._labels() if found is None else (found, ())

    def flags(self) -> Floats:
        """Ones and zeros."""
        if isinstance(self.values, pd.Series) and not self._holds_lists():
            words = dict.fromkeys(_TRUE, "1") | dict.fromkeys(_FALSE, "0")
            codes, texts = self._texts
            spelt = np.array([*(words.get(text.casefold(), text) for text in texts), ""], object)
            return Cells(self.table, self.name, pd.Series(spelt[codes]))._checked_flags()
        return self._checked_flags()

    def identities(self) -> np.ndarray:
        """A number for each distinct cell, in their natural order, and −1 for a missing one."""
        if isinstance(self.values, np.ndarray):
            return pd.factorize(self.scalars(), sort=True)[0]
        codes, texts = self._texts
        keys = list(map(_natural, texts))
        ranks = {key: rank for rank, key in enumerate(sorted(set(keys)))}
        return np.array([*(-1 if key[1] in _BLANKS else ranks[key] for key in keys), -1])[codes]

    def times(self, date_format: str | None) -> np.ndarray:
        """Numbers in the order of the times, which are NaN where one is missing."""
        if self.values.dtype.kind in "mM":
            return _ranks(self.values)
        if isinstance(self.values, np.ndarray) or (date_format is None and self._looks_numeric()):
            found = self.scalars()
            if date_format is None and _are_months(found):
                raise self.error(0, f"{found[0]:.4f} looks like a month and a year: write 2024-01")
            return found
        codes, texts = self._texts
        if date_format is None:
            texts = self._unambiguous(codes, texts)
        dates = pd.to_datetime(texts, format=date_format or "ISO8601", errors="coerce", utc=True)
        if date_format is None and dates.hasnans:
            dates = pd.to_datetime(texts, format="mixed", errors="coerce", utc=True)
        for index in np.flatnonzero(dates.isna()):
            if texts[index].casefold() not in _MISSING:
                raise self.error(
                    np.argmax(codes == index),
                    f"{texts[index]!r} is not a number or a date: correct it, or give date_format",
                )
        return np.r_[_ranks(dates), np.nan][codes]

    def scalars(self) -> np.ndarray:
        """Numbers, of which each cell must hold one."""
        found = self.numbers()
        if found[:1].size > 1:
            raise self.error(0, f"it holds {found[0].size} numbers, and must hold one")
        return found.reshape(-1)

    def _checked_flags(self) -> Floats:
        found = self.scalars()
        if (
            found.dtype.kind != "b"
            and (odd := (found != 0) & (found != 1) & (found == found)).any()
        ):
            raise self.error(
                odd.argmax(), f"{found[odd.argmax()]:g} is not true or false, or 1 or 0"
            )
        return found

    @cached_property
    def _texts(self) -> tuple[np.ndarray, list[str]]:
        """Each row's place among the distinct cells, or −1 if empty, and those as tidy text."""
        codes, distinct = pd.factorize(self.values)
        cells = distinct.tolist()
        texts = (x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in cells)
        return codes, [_DEBRIS.sub("", unicodedata.normalize("NFKC", x)).strip() for x in texts]

    def _first(self) -> Any:
        present = self.values.notna().to_numpy()
        return self.values.iloc[present.argmax()] if present.any() else None

    def _holds_lists(self) -> bool:
        is_object = self.values.dtype == object
        return is_object and any(isinstance(x, list | tuple | np.ndarray) for x in self.values)

    def _looks_numeric(self) -> bool:
        some = [str(cell) for cell in self.values.iloc[:20].dropna()]
        return 2 * sum(_number(x, self.table.decimal_mark) is not None for x in some) > len(some)

    def _numbers(self, may_be_text: bool) -> np.ndarray | None:
        if isinstance(self.values, np.ndarray):
            return self.values
        if self.values.dtype.kind in "mMc":
            raise self.error(
                0, f"{self._first()} is not a real number: convert it, or leave it out"
            )
        if self._holds_lists():
            return self._stacked(self.values.tolist())
        if (
            isinstance(first := self._first(), str)
            and first.startswith(_PACKED)
            and len(first) > 24
        ):
            raise self.error(
                0,
                "it holds packed pickles, which could run code and are never opened: write the "
                "log again as plain numbers (in RLlib, with output_compress_columns=[])",
            )
        codes, texts = self._texts
        texts = [_WRAPPED.sub(r"\1", x) if ")" in x else x for x in texts]
        are_tuples = self.table.decimal_mark != "," and all(
            _TIGHT_TUPLE.fullmatch(x) for x in texts if x
        )
        if any((are_tuples or _LIST.match(x)) and isinstance(_listed(x), list) for x in texts[:5]):
            rows = [*map(_listed, texts), None]
            return self._stacked([rows[code] for code in codes])
        if {text.casefold() for text in texts} <= {"true", "false", ""}:
            return np.array(
                [*({"t": 1, "f": 0}.get(x[:1].lower(), np.nan) for x in texts), np.nan]
            )[codes]
        mark = self.table.decimal_mark or decimal_mark_in(texts)
        numbers = [_number(text, mark) for text in texts]
        odd = [
            i for i, x in enumerate(numbers) if x is None and texts[i].casefold() not in _MISSING
        ]
        if odd:
            is_number = np.array(
                [
                    *(
                        x is not None or _is_ambiguous(t)
                        for x, t in zip(numbers, texts, strict=True)
                    ),
                    False,
                ]
            )
            if may_be_text and is_number[codes].mean() < 0.5:
                self._check_categories(codes, texts)
                return None
            text = texts[odd[0]]
            fix = ", or list the column in categories if it is one" if may_be_text else ""
            problem = f"{text!r} is not a number: correct it{fix}"
            if _is_ambiguous(text):
                problem = f"the comma in {text!r} may mark decimals or thousands: write it plainly"
            raise self.error(np.argmax(codes == odd[0]), problem)
        if may_be_text and all(x is None for x in numbers) and any(texts):
            return None  # such as a column of "none"
        return np.array([*numbers, None], dtype=float)[codes]

    def _check_categories(self, codes: np.ndarray, texts: list[str]) -> None:
        """Text is taken to be categories, unless it is more likely to be something else."""
        fix = "or list the column in categories if it is one"
        for index, text in enumerate(texts):
            if text in _BLANKS - {"", "NA", "N/A"}:  # which may be a place, or "not applicable"
                problem = f"{text!r} marks a missing value: fill it in, {fix}"
            elif _WITH_UNIT.fullmatch(text):
                problem = f"{text!r} is a number with a unit: remove the unit, {fix}"
            elif len(texts) > max(50, len(codes) / 2):
                problem = f"cells such as {text!r:.60} hardly recur: write numbers, {fix}"
            else:
                continue
            raise self.error(np.argmax(codes == index), problem)

    def _stacked(self, rows: list[Any]) -> np.ndarray:
        try:
            if (found := np.array(rows)).dtype.kind in "biuf":
                return found
        except ValueError:
            pass
        parsed = []
        for row, cell in enumerate(rows):
            try:  # Arrow gives nested lists as arrays of arrays.
                nested = isinstance(cell, np.ndarray) and cell.dtype == object
                parsed.append(
                    np.array(
                        None if cell is pd.NA else cell.tolist() if nested else cell, dtype=float
                    )
                )
            except (TypeError, ValueError):
                raise self.error(
                    row, f"{cell!r:.60} is not a list of numbers: correct it"
                ) from None
        shape = Counter(x.shape for x in parsed if not np.isnan(x).all()).most_common(1)
        stacked = np.full((len(rows), *(shape[0][0] if shape else ())), np.nan)
        for row, cell in enumerate(parsed):
            if not np.isnan(cell).all():
                if cell.shape != stacked.shape[1:]:
                    raise self.error(
                        row, f"its shape is {cell.shape}, and the other rows' {stacked.shape[1:]}"
                    )
                stacked[row] = cell
        return stacked

    def _labels(self) -> tuple[np.ndarray, tuple[str, ...]]:
        if isinstance(self.values, np.ndarray):
            codes, distinct = pd.factorize(self.scalars())
            texts = [str(int(x) if x % 1 == 0 else x) for x in distinct.tolist()]
        else:
            codes, texts = self._texts
        counts = np.bincount(codes[codes >= 0], minlength=len(texts))
        spellings: dict[str, str] = {}
        for index in np.argsort(-counts, kind="stable"):
            if text := texts[index]:
                usual = spellings.setdefault(label_key(text), text)
                if usual != text:
                    note = self.error(
                        np.argmax(codes == index), f"{text!r} is taken to be {usual!r}"
                    )
                    warnings.warn(f"{note}. If they differ, rename one", stacklevel=2)
        if not all(map(str.isascii, texts)):
            self.table.check_text()
        places = {key: place for place, key in enumerate(sorted(spellings, key=_natural))}
        found = np.array([*(places.get(label_key(text), -1) for text in texts), -1])[codes]
        labels = tuple(spellings[key] for key in places)
        return (np.where(found < 0, np.nan, found) if (found < 0).any() else found), labels

    def _unambiguous(self, codes: np.ndarray, texts: list[str]) -> list[str]:
        """Dates such as 31/01/2024 with the year first, if the column shows which is the day."""
        matches = [_DAY_AND_MONTH.fullmatch(text) for text in texts]
        for index, (text, match) in enumerate(zip(texts, matches, strict=True)):
            has_year = re.search(r"\d{4}", text) or (match and match[2] != "-")
            if not has_year and re.search(r"\d", text):
                raise self.error(
                    np.argmax(codes == index),
                    f"{text!r} does not show its year, so the order of the times is in doubt: give "
                    "date_format, such as '%b-%y', or write 2024-01-31",
                )
        found = [(index, m) for index, m in enumerate(matches) if m]
        day_first = any(int(m[1]) > 12 or m[2] == "." for _, m in found)
        month_first = any(int(m[3]) > 12 for _, m in found)
        unclear = [index for index, m in found if int(m[1]) != int(m[3])]
        if unclear and day_first == month_first:
            raise self.error(
                np.argmax(codes == unclear[0]),
                f"the date {texts[unclear[0]]!r} is ambiguous, as the column does not show whether "
                "days or months come first: give date_format, such as '%d/%m/%Y', or write "
                "2024-01-31",
            )

        def iso(m: re.Match[str]) -> str:
            day, month = (m[1], m[3]) if day_first else (m[3], m[1])
            year = m[4] if len(m[4]) == 4 else f"{19 if int(m[4]) > 68 else 20}{m[4]}"
            return f"{year}-{month:0>2}-{day:0>2}{m[5]}"

        return [iso(m) if m else text for m, text in zip(matches, texts, strict=True)]


def decimal_mark_in(texts: list[str]) -> str | None:
    """The decimal mark that these cells show beyond doubt, if any. A comma is the stronger sign."""
    for mark, other in (",.", ".,"):
        number = re.compile(rf"[(+−-]?\d[\d\s'\{other}]*\{mark}\d+([eE][+-]?\d+)?[)-]?")
        if any(number.fullmatch(x) and not _GROUPED[mark].fullmatch(x) for x in texts):
            return mark
    return None


def looks_numeric(text: str) -> bool:
    return any(_number(text, mark) is not None for mark in ",.")


def missing_rows(values: np.ndarray) -> Flags:
    """The rows that hold a NaN or an infinity."""
    if values.dtype.kind != "f":
        return np.zeros(len(values), dtype=bool)
    return ~np.isfinite(values).reshape(len(values), -1).all(axis=1)


def _are_months(numbers: np.ndarray) -> bool:
    """Whether they are dates such as 11.2022, of more than one year."""
    if numbers.dtype.kind != "f" or not 1 < numbers.min() <= numbers.max() < 13:
        return False
    years = numbers % 1 * 1e4
    return bool(np.allclose(years, years.round().clip(1900, 2100), 0, 1e-6) and np.ptp(years) > 0.5)


def _is_ambiguous(text: str) -> bool:
    return bool(_GROUPED[","].fullmatch(text))


def _number(text: str, mark: str | None) -> float | None:
    text = text.replace("−", "-")
    if wrapped := re.fullmatch(r"\(([\d.,\s]+)\)|([\d.,\s]+)-", text):  # as accountants write
        text = f"-{wrapped[1] or wrapped[2]}"
    text = re.sub(r"(?<=\d)[\s'](?=\d{3}(\D|$))", "", text)
    if mark is not None:
        whole, point, rest = text.partition(mark)
        other = "." if mark == "," else ","
        if _GROUPED[other].fullmatch(whole):
            whole = whole.replace(other, "")
        text = whole + "." * len(point) + rest
    try:
        return None if "_" in text or text.casefold() == "nan" else float(text)
    except ValueError:
        return None


def _listed(text: str) -> Any:
    """The numbers in ``[1, 2]``, ``[1 2]`` or ``(1, 2)``. Anything else comes back as it is."""
    inside = re.sub(r"^array|^tensor|, dtype=[\w.]+", "", text)
    words = {"True": "1", "False": "0"}
    try:
        return [float(words.get(x, x)) for x in re.split(r"[\s,;()\[\]]+", inside) if x]
    except ValueError:
        return None if text.casefold() in _MISSING else text


def _natural(text: str) -> tuple[str, str]:
    """A key that puts "ward 9" before "ward 10"."""
    return _DIGITS.sub(lambda digits: digits[0].zfill(40), text), text


def _ranks(dates: Any) -> Floats:
    codes = pd.factorize(dates, sort=True)[0]
    return np.where(codes < 0, np.nan, codes)
