"""The files that the command writes."""

import argparse
import csv
import io
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from .._base import checks
from .._base.warnings import diverted
from .._data import archive, files
from .._results import plots
from .._results.formats import as_text
from .._results.result import FORMAT_VERSION, Result, stored_form
from . import terms

TABLE_ENDINGS = (".csv", ".md", ".tex", ".txt")
"""With --summary, a file of these kinds gets the table."""


def _are_same(first: Any, second: Any) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return os.path.isfile(first) and os.path.samefile(first, second)
    return os.path.realpath(first) == os.path.realpath(second)


def refuse_overwriting(outputs: Sequence[tuple[str, Any]], inputs: Iterable[Any]) -> None:
    for k, (option, out) in enumerate(outputs):
        if any(_are_same(out, file) for file in inputs):
            raise ValueError(f"{option} {out} is an input file, and writing to it would destroy it")
        if other := next((name for name, file in outputs[:k] if _are_same(out, file)), None):
            raise ValueError(f"{other} and {option} are both {out}, so one would be lost")
        archive.require_writable(option, out)


def check_outputs(options: argparse.Namespace, outs: list[str]) -> None:
    """Refuse outputs that cannot be written, or would destroy an input.

    Only --out may replace the warm start, which it carries on.
    """
    with diverted():
        agents = [agent for path in options.data for agent in files.agent_files(path)]
    inputs = [part for agent in agents for part in files.parts_of_agent(agent)]
    inputs += terms.penalty_files(options.penalty)
    inputs += [options.network] * (options.network not in terms.TOPOLOGIES)
    for option in ("graphs", "mixing"):
        inputs += getattr(options, option, None) or []
    inputs += filter(None, [getattr(options, "test", None)])
    named = [("--plot", figure) for figure in options.plot or ()]
    if checkpoint := getattr(options, "checkpoint", None):
        named.append(("--checkpoint", checkpoint))
    refuse_overwriting([("--out", out) for out in outs] + named, inputs)
    if start := getattr(options, "warm_start", None):
        refuse_overwriting(
            [("--out", out) for out in outs if Path(out).suffix.lower() == ".csv"] + named, [start]
        )
    if options.plot:
        endings = plots.require_matplotlib()().canvas.get_supported_filetypes()
        for figure in options.plot:
            checks.choice("--plot file ending", Path(figure).suffix.lower().lstrip("."), endings)


def as_csv(rows: Iterable[Iterable[Any]]) -> str:
    lines = []
    for row in rows:
        # With this ending the writer quotes both kinds of line break.
        csv.writer(line := io.StringIO(), lineterminator="\r\n").writerow(map(as_text, row))
        lines.append(line.getvalue()[:-2] + "\n")
    return "".join(lines)


def coefficient_rows(result: Result) -> list[list[Any]]:
    """Return each feature's name with its coefficient for each class, and then any intercept."""
    blocks = result.x.reshape(len(result.coef) if result.coef.ndim == 2 else 1, -1)
    names = [*(result.feature_names or range(result.n_features)), "(intercept)"]
    return [[name, *values] for name, values in zip(names, blocks.T.tolist(), strict=False)]


def save_result(result: Result, path: str) -> None:
    ending = Path(path).suffix.lower()
    if ending == ".json":
        header, arrays = stored_form(result)
        shown = {
            "x": result.x.tolist(),
            "feature_names": result.feature_names,
            "converged": result.converged,
        }
        archive.write_json(path, "result", FORMAT_VERSION, shown | header, arrays)
    elif ending == ".csv":
        titles = ["coefficient"]
        if result.classes is not None and result.coef.ndim == 2:
            titles = result.classes.tolist()
        with archive.replacing(path) as file:
            file.write(as_csv([["feature", *titles], *coefficient_rows(result)]).encode())
    else:
        result.save(path)
