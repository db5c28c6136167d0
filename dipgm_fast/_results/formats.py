"""Tables for the terminal, CSV, JSON, Markdown and LaTeX. Users' text stays text in each."""

import csv
import io
import json
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .._base import checks
from .._data import archive
from .._data.archive import FilePath

FORMATS = ("text", "csv", "json", "markdown", "latex")
SUFFIXES = {".txt": "text", ".csv": "csv", ".json": "json", ".md": "markdown", ".tex": "latex"}
_LATEX = str.maketrans(
    {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",
        "…": r"\dots{}",
        "*": "{*}",
    }
    | {character: "\\" + character for character in "&%$#_{}"}
)
_BOLD = {"latex": r"\textbf{{{}}}", "markdown": "**{}**"}
# Counts below this are written out in full.
_LARGEST_COUNT = 10**7

Rows = Sequence[Mapping[str, Any]]


class Latex(str):
    r"""A label that LaTeX tables take as it is, and that figures set as mathtext.

    Any other label is shown as it was typed.

    Args:
        text: LaTeX, with any mathematics between dollar signs.

    Examples:
        >>> dg.compare(problem, network, {dg.Latex(r"$\beta$-NIDS"): "nids"}).table("latex")
    """

    def __new__(cls, text: str) -> "Latex":
        return super().__new__(cls, text)


class Spread(NamedTuple):
    """A table's cell for several seeds."""

    median: Any
    least: Any
    most: Any
    is_best: bool = False


class Below(NamedTuple):
    """A table's cell for a number that is only said to be less than a bound."""

    bound: float


def printable(text: str) -> str:
    """Return the text without line breaks or terminal escapes."""
    if text.isprintable():
        return text
    return "".join(one if one.isprintable() else repr(one)[1:-1] for one in text)


def finite_or_none(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_text(value: Any) -> Any:
    """For a CSV cell: text that a spreadsheet would run as a formula gets an apostrophe."""
    if not isinstance(value, str) or re.fullmatch(r"[-+][0-9.]+", value):
        return value
    return "'" + value if re.match(r"[\t\r]|\s*[-=+@]", value) else value


def escaped(text: str, style: str) -> str:
    text = printable(text)
    if style == "markdown":
        return re.sub(r"[\\`*_\[\]>|$~&]", r"\\\g<0>", text).replace("<", "&lt;")
    return text.translate(_LATEX) if style == "latex" and not isinstance(text, Latex) else text


def _number(value: float, style: str, n_digits: int) -> str:
    if isinstance(value, int) and value < _LARGEST_COUNT:
        return f"{value:,}"
    digits, _, power = f"{value:.{n_digits}g}".partition("e")
    if not power:
        return digits
    if style == "latex":
        return rf"{digits}$\times$10$^{{{int(power)}}}$"
    return f"{digits}e{int(power)}"


def settings(values: Mapping[str, Any] | None, n_digits: int = 17) -> str:
    """Return such text as "tau=0.31 mixes=1"."""
    return " ".join(
        f"{name}={value:.{n_digits}g}" if isinstance(value, float) else f"{name}={value}"
        for name, value in (values or {}).items()
    )


def _cell(value: Any, style: str, n_digits: int, is_narrow: bool = False) -> str:
    if isinstance(value, Spread):
        median, least, most = (_cell(number, style, n_digits) for number in value[:3])
        text = _BOLD.get(style, "{}").format(median) if value.is_best else median
        dash = "--" if style == "latex" else "–"
        if least == most:
            return text
        if is_narrow:
            return rf"\shortstack[r]{{{text}\\\tiny({least}{dash}{most})}}"
        return f"{text} ({least}{dash}{most})"
    if isinstance(value, Below):
        return escaped("<", style) + _number(value.bound, style, n_digits)
    if value is None:
        return "-"
    if isinstance(value, bool) or not isinstance(value, int | float):
        return escaped(value if isinstance(value, str) else str(value), style)
    return _number(value, style, n_digits)


def _as_csv(rows: Rows) -> str:
    out = io.StringIO()
    writer = csv.writer(out)
    writer.writerow(rows[0])
    for row in rows:
        writer.writerow(
            as_text(settings(one) if type(one) is dict else one) for one in row.values()
        )
    return out.getvalue()


def _as_latex(headers: list[str], cells: list[list[str]], sides: list[str], remark: str) -> str:
    head, *body = (" & ".join(line) + r" \\" for line in (headers, *cells))
    begin = rf"\begin{{tabular}}{{{''.join(side[0] for side in sides)}}}"
    if remark:
        begin += f"% {remark}"
    return "\n".join(
        (begin, r"\toprule", head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}")
    )


def _header(name: str, style: str) -> str:
    is_marked = isinstance(name, Latex)
    return escaped(name if is_marked else name.removeprefix("n_").replace("_", " "), style)


def render(
    rows: Rows, style: str, n_digits: int = 3, is_narrow: bool = False, remark: str = ""
) -> str:
    """Lay out rows that have the same keys. CSV and JSON keep all digits.

    In LaTeX, a narrow table has its ranges beneath their medians, and the remark is a comment.
    """
    from tabulate import tabulate

    if checks.choice("format", style, FORMATS) == "csv":
        return _as_csv(rows)
    if style == "json":
        finite = [{name: finite_or_none(value) for name, value in row.items()} for row in rows]
        return json.dumps(finite, indent=1)
    has_text = [any(isinstance(row[name], str) for row in rows) for name in rows[0]]
    sides = ["left" if is_text else "right" for is_text in has_text]
    cells = [[_cell(value, style, n_digits, is_narrow) for value in row.values()] for row in rows]
    headers = [_header(name, style) for name in rows[0]]
    if style == "latex":
        return _as_latex(headers, cells, sides, remark)
    layout = {"text": "simple", "markdown": "pipe"}[style]
    return tabulate(cells, headers, tablefmt=layout, colalign=sides, disable_numparse=True)


def format_of(path: FilePath) -> str:
    return SUFFIXES[checks.choice("table file ending", Path(path).suffix.lower(), SUFFIXES)]


def write(path: FilePath, text: str) -> None:
    with archive.replacing(path) as file:
        file.write(text.encode() + (b"" if text.endswith("\n") else b"\n"))
