"""The page. It runs no script and loads nothing."""

from collections.abc import Iterable
from html import escape

from server.reports.content import Plot, Table
from server.reports.svg import draw

HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 62rem; margin: 2rem auto; }
h1, h2, p, section { margin-inline: 1rem; }
h1 { font-size: 1.6rem; }
h2 { font-size: 1.05rem; margin-top: 2rem; }
section { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem 1.5rem .25rem 0; text-align: left; border-bottom: 1px solid #ddd; }
th { border-color: #555; vertical-align: bottom; }
svg { width: 100%; height: auto; }
</style>
"""


def page(title: str, parts: Iterable[str | Table | Plot]) -> str:
    """A text among the parts is a paragraph."""
    body = "\n".join(map(_part, parts))
    return f"{HEAD}<title>{escape(title)}</title>\n<h1>{escape(title)}</h1>\n{body}\n</html>\n"


def _part(part: str | Table | Plot) -> str:
    if isinstance(part, str):
        return f"<p>{escape(part)}</p>"
    if isinstance(part, Plot):
        content = draw(part)
    else:
        rows = [_row("th", part.header), *(_row("td", row) for row in part.rows)]
        content = f"<table>{''.join(rows)}</table>"
    return f"<h2>{escape(part.title)}</h2>\n<section>{content}</section>"


def _row(tag: str, cells: Iterable[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>\n"
