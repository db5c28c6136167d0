"""Summaries over seeds, and their tables."""

import re
import statistics
from collections.abc import Sequence
from typing import Any

from .._base import checks
from .._results import formats
from .._results.formats import Spread
from .titles import title_of

Row = dict[str, Any]
COSTS = (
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
MEASURES = (*COSTS, "simulated_seconds", "relative_error")
# The characters of a terminal's line, and the most that a method's label may take of them.
_WIDTH = 100
_LABEL_WIDTH = 28
# A page of a paper never has room for the first so many of the spare columns.
_NOT_ON_A_PAGE = 5
# Left out in this order, until the table fits a terminal or a page.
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


def _summary_of(runs: list[Row]) -> Row:
    failed = [row["status"] for row in runs if not row["converged"]]
    status = failed[0] if failed else runs[0]["status"]
    if 0 < len(failed) < len(runs):
        status += f" ({len(failed)} of {len(runs)} seeds)"
    medians = {}
    ranges = {}
    for name in filter(runs[0].__contains__, MEASURES):
        values = [row[name] for row in runs if row.get(name) is not None]
        medians[name] = statistics.median_high(values) if values else None
        ranges[f"{name}_min"] = min(values, default=None)
        ranges[f"{name}_max"] = max(values, default=None)
    return medians | {"status": status, "n_failed": len(failed), "n_seeds": len(runs)} | ranges


def summarised(rows: Sequence[Row], keys: Sequence[str] = ("method",)) -> list[Row]:
    """Return a line for each value of the keys, with each measure's median, `_min` and `_max`."""
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return [
        dict(zip(keys, group, strict=True)) | _summary_of(runs) for group, runs in groups.items()
    ]


def _short_status(line: Row) -> str:
    head = re.split(r"[:;]| \(", line["status"])[0].replace("stopped at ", "")
    if 0 < line["n_failed"] < line["n_seeds"]:
        return f"{head} {line['n_failed']}/{line['n_seeds']}"
    return head


def _shown(line: Row, summary: list[Row], keys: Sequence[str], style: str) -> Row:
    """Return a line's cells. The best cost is the least of the methods that always converged."""
    in_same_comparison = (one for one in summary if all(one[key] == line[key] for key in keys[:-1]))
    rivals = [one for one in in_same_comparison if not one["n_failed"]]
    cells = {key: line[key] for key in keys}
    if style == "latex":
        cells["method"] = title_of(line["method"])
    for name in filter(line.__contains__, MEASURES):
        if name == "relative_error":
            cells[name] = Spread(line[name], None, None, False)
        elif name != "n_inner" or any(one[name] for one in summary):
            is_best = not line["n_failed"] and all(line[name] <= one[name] for one in rivals)
            cells[name] = Spread(line[name], line[f"{name}_min"], line[f"{name}_max"], is_best)
    cells["status"] = line["status"] if style == "markdown" else _short_status(line)
    return cells


def _short_label(label: str) -> str:
    label = formats.printable(label)
    return label if len(label) <= _LABEL_WIDTH else label[: _LABEL_WIDTH - 1] + "…"


def table(rows: Sequence[Row], style: str, keys: Sequence[str] = ("method",)) -> str:
    if checks.choice("format", style, formats.FORMATS) in ("csv", "json"):
        return formats.render(rows, style)
    summary = summarised(rows, keys)
    shown = [_shown(line, summary, keys, style) for line in summary]
    if style == "markdown":
        return formats.render(shown, style)
    if style == "text":
        shown = [line | {"method": _short_label(line["method"])} for line in shown]
    fewest_left_out = _NOT_ON_A_PAGE if style == "latex" else 0
    for count in range(fewest_left_out, len(_SPARE) + 1):
        kept = [{name: line[name] for name in line if name not in _SPARE[:count]} for line in shown]
        if max(map(len, formats.render(kept, "text").splitlines())) <= _WIDTH:
            break
    return formats.render(kept, style)
