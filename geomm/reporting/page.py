"""A report as one HTML file that needs no network. All text is escaped here, and nowhere else."""

import base64
import importlib.resources
import io
import json
import string
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import Any, NamedTuple

from geomm.reporting import plots
from geomm.reporting.checks import Table

# Lines of text, a table or a picture.
Part = str | Table | plots.Row


class Section(NamedTuple):
    """One without parts is left out, and a `folded` one opens on a click."""

    title: str
    parts: Sequence[Part]
    folded: bool = False


def _cells(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _table(table: Table) -> str:
    kinds = ["failed" * (number in table.failed) for number in range(len(table.rows))]
    rows = zip(kinds, table.rows, strict=True)
    body = "\n".join(f'<tr class="{kind}">{_cells("td", row)}</tr>' for kind, row in rows)
    heading = _cells("h3", [table.title] * bool(table.title))
    return f"{heading}<table><tr>{_cells('th', table.header)}</tr>\n{body}</table>"


def _picture(row: plots.Row) -> str:
    plots.stack_rows([row._replace(title="")], width=12).savefig(png := io.BytesIO(), format="png")
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    heading = _cells("h3", [row.title] * bool(row.title))
    return f'{heading}<img alt="{escape(row.title)}" src="{source}">'


def _section(section: Section, count: Callable[[], Any]) -> str:
    parts = []
    for part in section.parts:
        if isinstance(part, str):
            parts.append(_cells("pre" if "\n" in part else "p", [part]))
        else:
            parts.append(_table(part) if isinstance(part, Table) else _picture(part))
        count()
    body = "\n".join(parts)
    if section.folded:
        return f"<details>{_cells('summary', [section.title])}\n{body}</details>"
    return f"{_cells('h2', [section.title])}\n{body}"


def render(
    title: str,
    subtitle: str,
    top: Sequence[Section],
    views: list[dict[str, Any]],
    rest: Sequence[Section],
    count: Callable[[], Any],
) -> str:
    """The page, with the viewer of the `views` between its sections. It `count`s each part."""
    files = importlib.resources.files("geomm.reporting")
    return string.Template((files / "page.html").read_text("utf-8")).substitute(
        title=escape(title),
        subtitle=escape(subtitle),
        top="\n".join(_section(section, count) for section in top if section.parts),
        rest="\n".join(_section(section, count) for section in rest if section.parts),
        views=json.dumps(views).replace("<", "\\u003c"),  # No name can then end the script.
        script=(files / "viewer.js").read_text("utf-8"),
    )
