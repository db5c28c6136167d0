"""Summaries over seeds, and their tables."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from .._base import checks
from .._results import formats
from .._results.formats import Spread
from .titles import title_of

Row = dict[str, Any]
COUNTS = (
    "n_rounds",
    "n_hops",
    "n_exchanges",
    "numbers_sent",
    "bits_sent",
    "rows_touched",
    "n_gradients",
    "n_inner",
    "seconds",
)
MEASURES = (*COUNTS, "simulated_seconds", "relative_error")
COSTS = {
    "rounds": "n_rounds",
    "hops": "n_hops",
    "exchanges": "n_exchanges",
    "bits": "bits_sent",
    "rows": "rows_touched",
    "time": "seconds",
    "simulated": "simulated_seconds",
}
_SHORT_NAMES = COSTS | {
    "numbers": "numbers_sent",
    "gradients": "n_gradients",
    "inner": "n_inner",
    "error": "relative_error",
}
RESERVED = {*MEASURES, *COSTS, "round", "method", "seed", "converged", "status", "tuned"}
RESERVED |= {"max_tau", "beta", "n_failed", "n_seeds"}
# The characters of a terminal's line, and the most that a method's label may take of them.
_WIDTH = 100
_LABEL_WIDTH = 28
# Left out in this order, until the table fits a terminal.
_SPARE = (
    "n_gradients",
    "numbers_sent",
    "rows_touched",
    "n_inner",
    "relative_error",
    "n_exchanges",
    "bits_sent",
    "seconds",
)
# These say again what the rows touched, the bits sent and the status do.
_NOT_IN_LATEX = ("n_gradients", "numbers_sent", "relative_error")


class Layout(NamedTuple):
    """What a table's lines are grouped by, and what it must show."""

    keys: Sequence[str] = ("method",)
    metrics: Sequence[str] = ()
    goal: str = "error"
    cost: str | None = None


def _order(value: float) -> float:
    return math.inf if math.isnan(value) else value


def _summary_of(runs: list[Row], layout: Layout) -> Row:
    failed = [row["status"] for row in runs if not row["converged"]]
    status = failed[0] if failed else runs[0]["status"]
    if 0 < len(failed) < len(runs):
        status += f" ({len(failed)} of {len(runs)} seeds)"
    medians = {}
    ranges = {}
    for name in filter(runs[0].__contains__, (*MEASURES, *layout.metrics)):
        values = sorted((row[name] for row in runs if row.get(name) is not None), key=_order)
        medians[name] = values[len(values) // 2] if values else None
        ranges[f"{name}_min"] = values[0] if values else None
        ranges[f"{name}_max"] = values[-1] if values else None
    if "tuned" in runs[0]:
        cost = COSTS[layout.cost or "rounds"]
        medians["tuned"] = next(row["tuned"] for row in runs if row[cost] == medians[cost])
    return medians | {"status": status, "n_failed": len(failed), "n_seeds": len(runs)} | ranges


def summarised(rows: Sequence[Row], layout: Layout) -> list[Row]:
    """Return a line for each value of the keys, with each measure's median, `_min` and `_max`."""
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in layout.keys), []).append(row)
    return [
        dict(zip(layout.keys, group, strict=True)) | _summary_of(runs, layout)
        for group, runs in groups.items()
    ]


def _short_status(line: Row) -> str:
    head = re.split(r"[:;]| \(", line["status"])[0].replace("stopped at ", "")
    if 0 < line["n_failed"] < line["n_seeds"]:
        return f"{head} {line['n_failed']}/{line['n_seeds']}"
    return head


def _is_best(line: Row, name: str, peers: list[Row], goal: str) -> bool:
    """That is the least cost of those that always converged or, if none did, the least goal."""
    finishers = [one for one in peers if not one["n_failed"]]
    if name == goal and not finishers:
        values = [_order(one[name]) for one in peers if one[name] is not None]
        return line[name] is not None and line[name] == min(values)
    is_cost = name in MEASURES and name != "relative_error"
    return is_cost and not line["n_failed"] and all(line[name] <= one[name] for one in finishers)


def _cells(line: Row, summary: list[Row], layout: Layout, style: str) -> Row:
    peers = [one for one in summary if all(one[key] == line[key] for key in layout.keys[:-1])]
    cells = {key: line[key] for key in layout.keys}
    if style == "latex":
        cells["method"] = title_of(line["method"])
    for name in filter(line.__contains__, (*MEASURES, *layout.metrics)):
        is_best = _is_best(line, name, peers, layout.goal)
        cells[name] = Spread(line[name], line[f"{name}_min"], line[f"{name}_max"], is_best)
    cells["relative_error"] = cells["relative_error"]._replace(least=None, most=None)
    if "tuned" in line:
        cells["tuned"] = formats.settings(line["tuned"], n_digits=2)
    cells["status"] = line["status"] if style == "markdown" else _short_status(line)
    return cells


def _short_label(label: str) -> str:
    label = formats.printable(label)
    return label if len(label) <= _LABEL_WIDTH else label[: _LABEL_WIDTH - 1] + "…"


def _only(lines: Sequence[Row], names: Sequence[str]) -> list[Row]:
    return [{name: line[name] for name in names} for line in lines]


def _fits(lines: Sequence[Row]) -> bool:
    return max(map(len, formats.render(lines, "text").splitlines())) <= _WIDTH


def _chosen(columns: Any, known: Sequence[str], keys: Sequence[str]) -> list[str]:
    by_name = {short: name for short, name in _SHORT_NAMES.items() if name in known}
    by_name |= {name: name for name in known}
    given = [columns] if isinstance(columns, str) else columns
    chosen = [by_name[checks.choice("column", column, by_name)] for column in given]
    return [*(key for key in keys if key not in chosen), *chosen]


def _usual_columns(lines: list[Row], layout: Layout, style: str) -> list[str]:
    names = list(lines[0])
    if not any(line["n_inner"].median for line in lines):
        names.remove("n_inner")
    if layout.metrics:
        names.remove("relative_error")
    if style == "latex":
        return [name for name in names if name not in _NOT_IN_LATEX]
    for spare in _SPARE if style == "text" else ():
        if spare != COSTS.get(layout.cost or "") and not _fits(_only(lines, names)):
            names = [name for name in names if name != spare]
    return names


def table(rows: Sequence[Row], style: str, layout: Layout, columns: Any = None) -> str:
    if checks.choice("format", style, formats.FORMATS) in ("csv", "json"):
        if columns is not None:
            rows = _only(rows, _chosen(columns, list(rows[0]), (*layout.keys, "seed")))
        return formats.render(rows, style)
    summary = summarised(rows, layout)
    lines = [_cells(line, summary, layout, style) for line in summary]
    if style == "text":
        lines = [line | {"method": _short_label(line["method"])} for line in lines]
    if columns is None:
        names = _usual_columns(lines, layout, style)
    else:
        names = _chosen(columns, list(lines[0]), layout.keys)
    shown = _only(lines, names)
    if style != "latex":
        return formats.render(shown, style)
    left_out = [name for name in _NOT_IN_LATEX[:2] if columns is None]
    remark = f"Left out: {' and '.join(left_out)}. columns= chooses." if left_out else ""
    return formats.render(shown, style, is_narrow=not _fits(shown), remark=remark)
