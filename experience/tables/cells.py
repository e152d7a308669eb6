"""Turn a column, as people and spreadsheets write it, into numbers, categories or flags."""

import itertools
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any, SupportsInt

import numpy as np
import pandas as pd

from kerneltd.core.types import Flags, Floats
from kerneltd.core.warning import warn
from kerneltd.experience.schema import label_key, natural_key
from kerneltd.experience.tables.numerals import (
    MISSING,
    UNCLEAR,
    decimal_mark_in,
    is_grouped,
    list_in,
    looks_numeric,
    number_in,
)
from kerneltd.experience.tables.table import Table

_TRUE = ("true", "yes", "t", "y", "wahr", "vrai", "verdadero", "vero", "waar")
_FALSE = ("false", "no", "f", "n", "falsch", "faux", "falso", "onwaar")
_LIST = re.compile(r"(array\(|tensor\()?\[|\([^,]*, |\([^,]*,\)")
_TIGHT_TUPLE = re.compile(r"\(-?[\d.]+(,-?[\d.]+)+\)")  # or a negative with a decimal comma
_WRAPPED = re.compile(r"(?:np\.\w+|tensor)\(([^()\[\],]*)\)")  # as NumPy and torch print a number
_WITH_UNIT = re.compile(r"[-+]?[$€£¥]\s?-?[\d.,]+|[-+]?[\d.,]*\d\s?[%$€£¥]")
BLANKS = {"", "NA", "N/A", "#N/A", "NULL", "<NA>", "NaN", "nan"}
"""How programs write an empty cell."""
_NEVER_LABELS = BLANKS - {"NA", "N/A"}  # which may be a place, or "not applicable"
_INVISIBLE = re.compile(r"\x00|\x1b\[[\d;]*m")  # padding, and a terminal's colour codes
# Base64 of the magic numbers of an LZ4 frame and of a pickle, as RLlib packs observations.
_PACKED = ("BCJNG", "gASV", "gAWV")


@dataclass
class Cells:
    """One column of a table. Missing cells become NaN, for the caller to judge."""

    table: Table
    name: str
    values: Any
    advice: str = ""
    """What to add to an error."""
    has_gaps: bool = False
    """Whether words such as NULL among labels are gaps. Otherwise they are refused."""

    def __post_init__(self) -> None:
        values = self.given = self.values
        self.is_categorical = isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)
        if self.is_categorical and values.cat.categories.dtype.kind in "biufmM":
            values = pd.Series(np.asarray(values))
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
        self.dates: dict[str | None, tuple[Floats, float]] = {}
        """The column as dates, by the format in which `dates.py` has read it."""

    def error(self, row: SupportsInt, problem: str) -> ValueError:
        where = f"{self.table.origin}, {self.table.row_name(int(row))}, column {self.name!r}"
        return ValueError(f"{where}: {problem}{self.advice}")

    def require_complete(
        self,
        converted: np.ndarray,
        rows: Any = slice(None),
        fix: str = "fill it in, or remove its episode",
    ) -> None:
        """Refuse a cell in these rows that came out as missing or infinite."""
        missing = missing_rows(converted)
        if missing.any() and (found := np.arange(len(missing))[rows][missing[rows]]).size:
            if len(converted) > 1 and np.isnan(converted).all():
                raise self.error(
                    found.min(), "the column has no value at all: fill it in, or leave it out"
                )
            count = f", as in {len(found) - 1:,} more rows" if len(found) > 1 else ""
            raise self.error(found.min(), f"the value is missing or not finite{count}: {fix}")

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
        """The column as ones and zeros, which may be written as words such as "true" or "no"."""
        if isinstance(self.values, pd.Series) and not self._holds_lists():
            words = dict.fromkeys(_TRUE, "1") | dict.fromkeys(_FALSE, "0")
            codes, texts = self.texts
            digits = np.array([*(words.get(text.casefold(), text) for text in texts), ""], object)
            return Cells(self.table, self.name, pd.Series(digits[codes]))._checked_flags()
        return self._checked_flags()

    def identities(self) -> np.ndarray:
        """A number for each distinct cell, in their natural order, and −1 for a missing one."""
        if isinstance(self.values, np.ndarray):
            return pd.factorize(self.scalars(), sort=True)[0]
        codes, texts = self.texts
        keys = list(map(natural_key, texts))
        ranks = {key: rank for rank, key in enumerate(sorted(set(keys)))}
        ids = [-1 if key[1] in BLANKS else ranks[key] for key in keys]
        return np.array([*ids, -1], np.int32)[codes]

    def scalars(self) -> np.ndarray:
        """The column as a vector. Raises if a cell holds several numbers."""
        found = self.numbers()
        if found[:1].size > 1:
            raise self.error(0, f"it holds {found[0].size} numbers, and must hold one")
        return found.reshape(-1)

    def _checked_flags(self) -> Floats:
        found = self.scalars()
        if (
            found.dtype.kind != "b"
            and (invalid := (found != 0) & (found != 1) & (found == found)).any()
        ):
            raise self.error(
                invalid.argmax(), f"{found[invalid.argmax()]:g} is not true or false, or 1 or 0"
            )
        return found

    @cached_property
    def texts(self) -> tuple[np.ndarray, list[str]]:
        """Each row's index among the distinct cells (−1 if empty), and those cells as text."""
        codes, cells = self.distinct
        if isinstance(self.values, np.ndarray):
            return codes, [str(int(x) if x % 1 == 0 and type(x) is float else x) for x in cells]
        texts = (x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in cells)
        return codes, list(map(_tidy, texts))

    @cached_property
    def distinct(self) -> tuple[np.ndarray, list[Any]]:
        """As `texts`, but with the cells as they are."""
        is_array = isinstance(self.values, np.ndarray)
        codes, distinct = pd.factorize(self.scalars() + 0 if is_array else self.values)
        return codes.astype(np.min_scalar_type(-len(distinct) - 1)), distinct.tolist()

    def _first(self) -> Any:
        present = self.values.notna().to_numpy()
        return self.values.iloc[present.argmax()] if present.any() else None

    def _holds_lists(self) -> bool:
        is_object = self.values.dtype == object
        return is_object and any(isinstance(x, list | tuple | np.ndarray) for x in self.values)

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
        codes, texts = self.texts
        texts = [_WRAPPED.sub(r"\1", x) if ")" in x else x for x in texts]
        are_tuples = self.table.decimal_mark != "," and all(
            _TIGHT_TUPLE.fullmatch(x) for x in texts if x
        )
        if any((are_tuples or _LIST.match(x)) and isinstance(list_in(x), list) for x in texts[:5]):
            rows = [*map(list_in, texts), None]
            return self._stacked([rows[code] for code in codes])
        words = {text.casefold() for text in texts if not (self.has_gaps and text in BLANKS)}
        if words <= {"true", "false", ""}:
            return np.array(
                [*({"t": 1, "f": 0}.get(x[:1].lower(), np.nan) for x in texts), np.nan]
            )[codes]
        numbers, unclear = self._parsed(texts)
        bad = [i for i, x in enumerate(numbers) if x is None and texts[i].casefold() not in MISSING]
        if bad:
            is_number = np.array([*(x is not None for x in numbers), False])
            is_number[bad] = [looks_numeric(texts[i]) for i in bad]  # with some decimal mark
            if may_be_text and is_number[codes].sum() < 0.5 * np.sum(codes >= 0):
                self._check_categories(codes, texts)
                return None
            text = texts[bad[0]]
            fix = ", or list the column in categories if it is one" if may_be_text else ""
            problem = f"{text!r} is not a number: correct it{fix}"
            if bad[0] in unclear:
                problem = (
                    f"the {'comma' if ',' in text else 'point'} in {text!r} may mark decimals or "
                    "thousands: give decimal=',' or decimal='.' (--decimal), or write it plainly"
                )
            raise self.error(np.argmax(codes == bad[0]), problem)
        if may_be_text and all(x is None for x in numbers) and not BLANKS.issuperset(texts):
            return None  # such as a column of "none"
        return np.array([*numbers, None], dtype=float)[codes]

    def _parsed(self, texts: list[str]) -> tuple[list[float | None], list[int]]:
        """Each distinct cell's number or None, and the indices of the ambiguous ones."""
        are_text = [isinstance(cell, str | bytes) for cell in self.distinct[1]]
        mark = decimal_mark_in(itertools.compress(texts, are_text)) or self.table.decimal_mark
        if self.table.is_mark_stated:
            mark = self.table.decimal_mark
        in_doubt = {None: ",", UNCLEAR: ",."}.get(mark, "")
        unclear = [
            index
            for index, text in enumerate(texts)
            if are_text[index] and any(is_grouped(text, x) for x in in_doubt)
        ]
        numbers = [
            number_in(text, (decimal_mark_in([text]) if in_doubt else mark) if is_text else ".")
            for text, is_text in zip(texts, are_text, strict=True)
        ]
        for index in unclear:
            numbers[index] = None
        return numbers, unclear

    def _check_categories(self, codes: np.ndarray, texts: list[str]) -> None:
        """Raise if the text looks like missing values, numbers with units, or free text."""
        fix = "or list the column in categories if it is one"
        for index, text in enumerate(texts):
            if text and text in _NEVER_LABELS and not self.has_gaps:
                problem = f"{text!r} marks a missing value: fill it in, give missing='carry', {fix}"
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
        codes, texts = self.texts
        if self.has_gaps:
            are_numbers = all(text in BLANKS or looks_numeric(text) for text in texts)
            texts = ["" if x in (BLANKS if are_numbers else _NEVER_LABELS) else x for x in texts]
        counts = np.zeros(len(texts))
        if len(set(map(label_key, texts))) < len(texts):  # The commonest spelling is kept.
            counts += np.bincount(codes[codes >= 0], minlength=len(texts))
        spellings: dict[str, str] = {}
        for index in np.argsort(-counts, kind="stable"):
            if text := texts[index]:
                usual = spellings.setdefault(label_key(text), text)
                if usual != text:
                    note = self.error(
                        np.argmax(codes == index), f"{text!r} is taken to be {usual!r}"
                    )
                    warn(f"{note}. If they differ, rename one")
        if not all(map(str.isascii, texts)):
            self.table.check_text()
        order = sorted(spellings, key=natural_key)
        if texts and isinstance(self.distinct[1][0], pd.Interval):  # bins, from the lowest up
            bins = dict(zip(map(label_key, texts), self.distinct[1], strict=True))
            order.sort(key=bins.__getitem__)
        places = {key: place for place, key in enumerate(order)}
        found = np.array([*(places.get(label_key(text), -1) for text in texts), -1])[codes]
        labels = tuple(spellings[key] for key in places)
        return (np.where(found < 0, np.nan, found) if (found < 0).any() else found), labels


def _tidy(text: str) -> str:
    is_plain = text.isascii() and text.isprintable()
    return (text if is_plain else _INVISIBLE.sub("", unicodedata.normalize("NFKC", text))).strip()


def missing_rows(values: np.ndarray) -> Flags:
    """The rows that hold a NaN or an infinity."""
    if values.dtype.kind != "f":
        return np.zeros(len(values), dtype=bool)
    return ~np.isfinite(values).reshape(len(values), -1).all(axis=1)
