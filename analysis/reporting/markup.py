"""Pieces of HTML, in which every text is escaped."""

from collections.abc import Sequence
from html import escape


def html_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Each row's first cell is its heading. Cells hold their column's name, for narrow screens."""
    lines = ["".join(f"<th>{escape(cell)}</th>" for cell in header)] * bool(header)
    for first, *cells in rows:
        labels = [f' data-label="{escape(x)}"' for x in header[1:]] or [""] * len(cells)
        rest = (f"<td{k}>{escape(x)}</td>" for k, x in zip(labels, cells, strict=True))
        lines.append(f'<th scope="row">{escape(first)}</th>{"".join(rest)}')
    kind = ' class="columns"' * bool(header)
    return f"<table{kind}>{''.join(f'<tr>{x}</tr>' for x in lines)}</table>" if rows else ""


def paragraph(text: str, lead: str = "") -> str:
    """``lead`` comes first, in bold."""
    return f"<p>{f'<b>{escape(lead)}</b> ' * bool(lead)}{escape(text)}</p>"
