"""Tables for the terminal, CSV, JSON, Markdown and LaTeX. Users' text stays text in each."""

import csv
import io
import json
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from .._base import checks

FORMATS = ("text", "csv", "json", "markdown", "latex")
SUFFIXES = {".txt": "text", ".csv": "csv", ".json": "json", ".md": "markdown", ".tex": "latex"}
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "…": r"\dots{}",
    "*": "{*}",
} | {character: "\\" + character for character in "&%$#_{}"}

Rows = Sequence[Mapping[str, Any]]


def printable(text: str) -> str:
    """Without line breaks or terminal escapes."""
    return "".join(
        character if character.isprintable() else repr(character)[1:-1] for character in text
    )


def finite_or_none(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_text(value: Any) -> Any:
    """For a CSV cell: text that a spreadsheet would run as a formula gets an apostrophe."""
    is_formula = (
        isinstance(value, str)
        and re.match(r"[\t\r]|\s*[-=+@]", value)
        and not re.fullmatch(r"[-+][0-9.]+", value)
    )
    return "'" + value if is_formula else value


def _as_csv(rows: Rows) -> str:
    out = io.StringIO()
    csv.writer(out).writerows(
        [list(rows[0]), *([as_text(value) for value in row.values()] for row in rows)]
    )
    return out.getvalue()


class Spread(NamedTuple):
    """A table's cell for several seeds."""

    median: Any
    least: Any
    most: Any
    is_best: bool = False


def _number(value: float, style: str) -> str:
    if isinstance(value, int) and value < 10**7:
        return f"{value:,}"
    digits, _, power = f"{value:.3g}".partition("e")
    if not power:
        return digits
    return (
        rf"{digits}$\times$10$^{{{int(power)}}}$" if style == "latex" else f"{digits}e{int(power)}"
    )


def _cell(value: Any, style: str) -> str:
    if isinstance(value, Spread):
        median, least, most = (_cell(number, style) for number in value[:3])
        bold = (
            {"latex": r"\textbf{{{}}}", "markdown": "**{}**"}.get(style, "{}")
            if value.is_best
            else "{}"
        )
        return bold.format(median) + (
            f" ({least}{'--' if style == 'latex' else '–'}{most})" if least != most else ""
        )
    if value is None:
        return "-"
    if isinstance(value, bool) or not isinstance(value, int | float):
        text = printable(str(value))
        if style == "markdown":
            return re.sub(
                r"[\\`*_\[\]<>|$~&]",
                lambda found: "&lt;" if found[0] == "<" else "\\" + found[0],
                text,
            )
        return (
            text.translate({ord(key): escaped for key, escaped in _LATEX.items()})
            if style == "latex"
            else text
        )
    return _number(value, style)


def render(rows: Rows, style: str) -> str:
    from tabulate import tabulate

    if checks.choice("format", style, FORMATS) == "csv":
        return _as_csv(rows)
    if style == "json":
        return json.dumps(
            [{name: finite_or_none(value) for name, value in row.items()} for row in rows], indent=1
        )
    sides = [
        "left" if any(isinstance(row[name], str) for row in rows) else "right" for name in rows[0]
    ]
    cells = [[_cell(value, style) for value in row.values()] for row in rows]
    headers = [_cell(name.removeprefix("n_").replace("_", " "), style) for name in rows[0]]
    if style == "latex":
        head, *body = (" & ".join(line) + r" \\" for line in (headers, *cells))
        begin = rf"\begin{{tabular}}{{{''.join(side[0] for side in sides)}}}"
        return "\n".join(
            (begin, r"\toprule", head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}")
        )
    layout = {"text": "simple", "markdown": "pipe"}[style]
    return tabulate(cells, headers, tablefmt=layout, colalign=sides, disable_numparse=True)
