"""Find the row of a sheet that names its columns."""

from collections.abc import Callable

import numpy as np

from kerneltd.experience.tables.numerals import looks_numeric

HEADER_SEARCH_ROWS = 40


def find_header(
    rows: list[list[str]], is_known: Callable[[str], bool]
) -> tuple[tuple[int, int], int]:
    """The likeliest header row's score (known names, then filled cells), and its index."""
    filled = [sum(map(bool, row)) for row in rows]
    if not any(filled):
        return (-1, 0), 0
    width = int(np.median([count for count in filled if count]))
    # A header may leave the row names' cell empty, or have none for them.
    scores = [
        (
            len(set(filter(is_known, row))),
            count >= width or (count == width - 1 and _omits_index_name(row, width)),
        )
        for row, count in zip(rows[:HEADER_SEARCH_ROWS], filled, strict=False)
    ]
    header = scores.index(max(scores))
    return (scores[header][0], min(filled[header], width)), header


def lacks_header(rows: list[list[str]], is_known: Callable[[str], bool], origin: str) -> bool:
    """Whether the first row is already numbers. pandas names columns 0, 1, … if they have none."""
    first = [cell for cell in rows[0] if cell]
    if any(map(is_known, first)) or not all(map(looks_numeric, first)):
        return False
    if first != [str(k) for k in range(len(first))]:
        return True
    if rows[0][0] and all(cell.lstrip("-").isdigit() for row in rows[1:] for cell in row if cell):
        raise ValueError(
            f"the first row of {origin}, {', '.join(first)}, could be a header or a row of "
            "numbers: give the file a header that has a letter in each name"
        )
    return False


def _omits_index_name(row: list[str], width: int) -> bool:
    return bool(row) and (not row[0] or len(row) == width - 1) and width > 2
