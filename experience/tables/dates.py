"""A column of times, which has one format from top to bottom."""

import functools
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kerneltd.core.types import Floats
from kerneltd.experience.tables.cells import Cells
from kerneltd.experience.tables.numerals import MISSING, looks_numeric

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_FILLERS = {"at", "of", "st", "nd", "rd", "th", "t", "utc", "gmt", "z"}
_TOKEN = re.compile(r"\d+|[^\W\d_年月日]+")
_CLOCK = re.compile(
    r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?: ?([ap])\.?m\b\.?)?(?: ?([+-]\d\d):?(\d\d)\b)?", re.I
)
_DAYS_AS_YEARS = 20  # days of the month that are taken for years span at least this many
_DAY = 86_400  # seconds
_PIVOT_YEAR = 68  # later two-digit years are 19xx, as in POSIX
_FIX = "give date_format, such as '%d/%m/%Y', or write 2024-01-31"


def are_dates(cells: Cells, date_format: str | None = None) -> bool:
    """Whether the column's times are dates, and not plain numbers."""
    if date_format is not None or cells.values.dtype.kind in "mM":
        return True
    if isinstance(cells.values, np.ndarray) or _is_ordered(cells):
        return False
    some = [str(cell) for cell in cells.values.iloc[:20].dropna()]
    return 2 * sum(map(looks_numeric, some)) <= len(some)


def read_times(cells: Cells, date_format: str | None) -> np.ndarray:
    """The times as sortable numbers, with NaN where one is missing. Dates become seconds."""
    if not are_dates(cells, date_format):
        if _is_ordered(cells):
            return np.where(cells.values.isna(), np.nan, cells.values.cat.codes)
        if _are_months(found := cells.scalars()):
            raise cells.error(0, f"{found[0]:.4f} looks like a month and a year: write 2024-01")
        return found
    return _dates(cells, date_format).seconds


def read_days(cells: Cells, date_format: str | None = None) -> Floats:
    """A column of dates as days since 1970, with NaN where one is missing."""
    dates = _dates(cells, date_format)
    days = dates.origin + dates.seconds
    return np.divide(days, _DAY, out=days)


class _Dates(NamedTuple):
    """Seconds since an origin that keeps the finest differences, and its own since 1970."""

    seconds: Floats
    origin: float


def _dates(cells: Cells, date_format: str | None) -> _Dates:
    if date_format not in cells.dates:
        is_parsed = cells.values.dtype.kind in "mM"
        found = _seconds(pd.Index(cells.values)) if is_parsed else _from_text(cells, date_format)
        cells.dates[date_format] = found
    return _Dates(*cells.dates[date_format])


def _from_text(cells: Cells, date_format: str | None) -> _Dates:
    codes, texts = cells.texts
    present = [index for index, text in enumerate(texts) if text.casefold() not in MISSING]
    written, seconds = [texts[index] for index in present], np.full(len(texts) + 1, np.nan)

    def error(index: Any, problem: str) -> ValueError:
        return cells.error(np.argmax(codes == present[index]), problem.format(repr(written[index])))

    if date_format is not None:
        found, origin = _parsed([_with_zeros(x, date_format) for x in written], date_format)
        if np.isnan(found).any():
            shown = repr(date_format).replace("{", "{{").replace("}", "}}")
            raise error(
                np.isnan(found).argmax(), f"{{}} does not fit date_format={shown}: mend either"
            )
    else:
        may_be_iso = all(re.match(r"\d{4}", x) for x in written)
        found, origin = _parsed(written, "ISO8601") if may_be_iso else (np.array([np.nan]), 0.0)
        if np.isnan(found).any():
            found, origin = _by_fields(written, error), 0.0
    seconds[present] = found
    return _Dates(seconds[codes], origin)


def _by_fields(texts: list[str], error: Any) -> Floats:
    """Parse dates in each order of day, month and year, and raise if they sort differently."""
    fields_of, rows, layout = functools.cache(_fields), [], None
    for index, text in enumerate(texts):
        clock = _CLOCK.search(text)
        text_layout, numbers = fields_of(
            f"{text[: clock.start()]} {text[clock.end() :]}" if clock else text
        )
        if text_layout is None:
            raise error(index, "{} is not a number or a date: correct it, or give date_format")
        if len(text_layout) < 3:
            raise error(index, f"{{}} does not show its year, month and day: {_FIX}")
        if text_layout != (layout := layout or text_layout):
            raise error(index, "{} is not written as the dates above it are: give them one format")
        rows.append((*numbers, _seconds_of_day(clock) if clock else 0.0))
    assert layout is not None
    table = np.array(rows)
    orders = (
        ["dmy", "ymd"]
        if all(re.search(r"\d\. ?\d+\. ?\d", x) for x in texts[:50])
        else ["dmy", "mdy", "ymd"]
    )
    readings = {
        order: _reading(table, order)
        for order in orders
        if all(kind in ("?", role) for kind, role in zip(layout, order, strict=True))
    }
    valid = {order: x for order, x in readings.items() if not np.isnan(x).any()}
    if not valid:
        best = max((np.isnan(x).argmax() for x in readings.values()), default=0)
        raise error(best, "{} is no date in the format of those above it: correct it")
    spans = {order: np.ptp(x) / (365 * _DAY) for order, x in valid.items()}
    if spans.get("ymd", 0) >= _DAYS_AS_YEARS > min(spans.values()):
        del valid["ymd"]
    first, *others = valid.values()
    for other in others:
        if not np.array_equal(first.argsort(kind="stable"), other.argsort(kind="stable")):
            raise error(
                np.argmax(first != other),
                "the date {} is ambiguous, as the column does not show which is the day, the month "
                f"and the year: {_FIX}",
            )
    return first


def _fields(text: str) -> tuple[str | None, tuple[int, ...]]:
    """A date's layout, such as "?my" (? is unknown), and its numbers, then its weekday or −1."""
    layout, numbers, weekday = "", [], -1
    for token in _TOKEN.findall(text.casefold()):
        if token.isdecimal() and len(token) in (1, 2, 4):
            layout += "y" if len(token) == 4 else "?"
            numbers.append(int(token))
        elif (month := _index_of_name(token, _MONTHS)) is not None:
            layout += "m"
            numbers.append(month + 1)
        elif (day := _index_of_name(token, _WEEKDAYS)) is not None:
            weekday = day
        elif token not in _FILLERS:
            return None, ()
    if layout in ("my", "?y"):  # a month
        layout, numbers = f"?{layout}".replace("??", "?m"), [1, *numbers]
    return layout if len(layout) <= 3 else None, (*numbers, weekday)


def _index_of_name(token: str, names: str) -> int | None:
    places = (
        i for i, name in enumerate(names.split()) if len(token) > 2 and name.startswith(token)
    )
    return next(places, None)


def _seconds_of_day(clock: re.Match[str]) -> float:
    hours, minutes, seconds, half, zone_hours, zone_minutes = clock.groups("")
    hour = int(hours) % 12 + 12 * (half.lower() == "p") if half else int(hours)
    zone = 60 * int(zone_hours) + int(zone_hours[0] + zone_minutes) if zone_hours else 0
    return 60 * (60 * hour + int(minutes) - zone) + float(seconds.replace(",", ".") or 0)


def _reading(table: Floats, order: str) -> Floats:
    """The seconds of each row of fields, or NaN where they make no date on the weekday given."""
    year, month, day = (table[:, order.index(role)].astype(int) for role in "ymd")
    year = np.where(year >= 100, year, year + np.where(year > _PIVOT_YEAR, 1900, 2000))
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    dates = months.astype("M8[D]") + (day - 1)
    days, weekday = dates.astype(np.int64), table[:, 3]
    is_date = (month >= 1) & (month <= 12) & (dates.astype("M8[M]") == months)
    is_date &= (weekday < 0) | (weekday == (days + 3) % 7)  # 1970 began on a Thursday
    return np.where(is_date, _DAY * days + table[:, 4], np.nan)


def _with_zeros(text: str, date_format: str) -> str:
    """Restore the zeros that a date such as 01022024 or 10.2020 lost when read as a number."""
    if re.fullmatch(r"(%[YymdHMS])+", date_format) and (m := re.fullmatch(r"(\d+)(\.0)?", text)):
        return m[1].zfill(len(date_format) + 2 * date_format.count("%Y"))
    if (m := re.fullmatch(r"%\w\.%(\w)", date_format)) and re.fullmatch(r"\d+\.\d+", text):
        whole, _, rest = text.partition(".")
        return f"{whole}.{rest:0<{4 if m[1] == 'Y' else 2}}"
    return text


def _parsed(texts: list[str], date_format: str) -> _Dates:
    return _seconds(pd.to_datetime(texts, format=date_format, errors="coerce", utc=True))


def _seconds(times: Any) -> _Dates:
    """The origin is the earliest time, as its own zone's clocks showed it."""
    first = times.min()
    origin = first.tz_localize(None).timestamp() if isinstance(first, pd.Timestamp) else 0.0
    seconds = (times - first) / pd.Timedelta(seconds=1)
    return _Dates(seconds.to_numpy(float, na_value=np.nan), origin)


def _is_ordered(cells: Cells) -> bool:
    return bool(getattr(cells.values.dtype, "ordered", False))


def _are_months(numbers: np.ndarray) -> bool:
    """Whether they are dates such as 11.2022, of more than one year."""
    if numbers.dtype.kind != "f" or not 1 < numbers.min() <= numbers.max() < 13:
        return False
    years = numbers % 1 * 1e4
    return bool(np.allclose(years, years.round().clip(1900, 2100), 0, 1e-6) and np.ptp(years) > 0.5)
