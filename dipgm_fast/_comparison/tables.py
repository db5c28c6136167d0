"""Summaries over seeds, and their tables."""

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
_WIDTH = 100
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


def summarised(rows: Sequence[Row], keys: Sequence[str] = ("method",)) -> list[Row]:
    """For each value of the keys: each measure's median, with its range as `_min` and `_max`."""
    summary = []
    for group in dict.fromkeys(tuple(row[key] for key in keys) for row in rows):
        runs = [row for row in rows if tuple(row[key] for key in keys) == group]
        failed = [row["status"] for row in runs if not row["converged"]]
        status = (failed or [runs[0]["status"]])[0]
        status += f" ({len(failed)} of {len(runs)} seeds)" * (0 < len(failed) < len(runs))
        found = {
            name: [row[name] for row in runs if row.get(name) is not None]
            for name in MEASURES
            if name in runs[0]
        }
        line = dict(zip(keys, group, strict=True))
        line |= {
            name: statistics.median_high(values) if values else None
            for name, values in found.items()
        }
        line |= {"status": status, "n_failed": len(failed), "n_seeds": len(runs)}
        for name, values in found.items():
            line |= {
                f"{name}_min": min(values, default=None),
                f"{name}_max": max(values, default=None),
            }
        summary.append(line)
    return summary


def _short_status(line: Row) -> str:
    head = (
        line["status"]
        .partition(":")[0]
        .partition(";")[0]
        .partition(" (")[0]
        .replace("stopped at ", "")
    )
    return head + f" {line['n_failed']}/{line['n_seeds']}" * (
        0 < line["n_failed"] < line["n_seeds"]
    )


def _shown(line: Row, summary: list[Row], keys: Sequence[str], style: str) -> Row:
    """The best cost is the least among the methods that converged for every seed."""
    rivals = [
        one
        for one in summary
        if not one["n_failed"] and all(one[key] == line[key] for key in keys[:-1])
    ]
    cells = {key: line[key] for key in keys} | (
        {"method": title_of(line["method"])} if style == "latex" else {}
    )
    for name in (
        name
        for name in MEASURES
        if name in line and (name != "n_inner" or any(one[name] for one in summary))
    ):
        is_best = (
            name != "relative_error"
            and not line["n_failed"]
            and all(line[name] <= one[name] for one in rivals)
        )
        least, most = (
            (line[f"{name}_min"], line[f"{name}_max"]) if name != "relative_error" else (None, None)
        )
        cells[name] = Spread(line[name], least, most, is_best)
    return cells | {"status": line["status"] if style == "markdown" else _short_status(line)}


def table(rows: Sequence[Row], style: str, keys: Sequence[str] = ("method",)) -> str:
    if checks.choice("format", style, formats.FORMATS) in ("csv", "json"):
        return formats.render(rows, style)
    summary = summarised(rows, keys)
    shown = [_shown(line, summary, keys, style) for line in summary]
    if style == "markdown":
        return formats.render(shown, style)
    for line in shown if style == "text" else ():
        label = formats.printable(line["method"])
        line["method"] = label if len(label) <= 28 else label[:27] + "…"
    for count in range(_NOT_ON_A_PAGE * (style == "latex"), len(_SPARE) + 1):
        kept = [{name: line[name] for name in line if name not in _SPARE[:count]} for line in shown]
        if max(map(len, formats.render(kept, "text").splitlines())) <= _WIDTH:
            break
    return formats.render(kept, style)
