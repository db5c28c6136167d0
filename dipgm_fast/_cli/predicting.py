"""The command `dipgm predict`."""

import argparse
import json
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.checks import Array
from .._base.names import plain
from .._data import archive, files, libsvm
from .._data.alignment import Alignment, summary_of
from .._data.dataset import Dataset
from .._results.formats import finite_or_none, printable
from .._results.result import Result, carried_by, load_result
from . import console
from .inputs import agent_label, reading
from .outputs import as_csv, refuse_overwriting

# Larger whole numbers are printed with an exponent, as not all their digits are known.
_LARGEST_WHOLE = 1e16


def score_of(
    result: Result, predicted: Array, y: Array, say: Callable[[str], None]
) -> dict[str, float]:
    if result.classes is None:
        is_amount = y.dtype.kind != "U" and result.loss != "cox"
        return {"mean_squared_error": float(np.mean((predicted - y) ** 2))} if is_amount else {}
    labels = np.unique(y)
    if set(labels.tolist()) <= set(result.classes.tolist()):
        return {"accuracy": float(np.mean(predicted == y))}
    if len(labels) == len(result.classes) == 2:
        say(
            f"scoring this file's labels {labels.tolist()} as the model's {result.classes.tolist()}"
        )
        return {"accuracy": float(np.mean((predicted == result.classes[1]) == (y == labels[1])))}
    return {}


def _cell(value: Any) -> Any:
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < _LARGEST_WHOLE
    return int(value) if is_whole else value


def read_alike(options: argparse.Namespace, result: Result, source: dict[str, Any]) -> Dataset:
    """Read the file as the training file was read, which `source` describes."""
    levels = source.get("levels") or {}

    def option(name: str) -> Any:
        return source.get(name) if getattr(options, name) is None else getattr(options, name)

    wanted = reading(
        options,
        features=source.get("features") if source else result.feature_names,
        n_features=result.n_features,
        categorical=list(levels),
        target=option("target"),
        offset=option("offset"),
        owner=option("by") if result.intercepts is not None and options.site is None else None,
    )
    data = files.read_file(options.data, wanted)
    console.say_dropped(options.data, data.n_dropped)
    zero_based = option("zero_based")
    has_index_zero = data.libsvm_lines is not None and libsvm.index_range(data)[0] == 0
    if has_index_zero and options.zero_based is None:
        zero_based = None
    summary = summary_of(options.data, data)
    references = source.get("references")
    interactions = source.get("interactions", ())
    columns = Alignment(summary, result.n_features, zero_based, levels, references, interactions)
    data = columns.apply(options.data, data)
    if data.labels is not None and result.classes is not None and result.classes.dtype.kind == "U":
        data.y = data.labels.texts()
    return data


def _agents(options: argparse.Namespace, result: Result, data: Dataset) -> Any:
    """Return the number of the rows' site or of each row's, with −1 for one that is unknown."""
    if result.intercepts is None:
        return None
    names = carried_by(result).source.get("agents") or map(str, range(len(result.intercepts)))
    places = {plain(name): place for place, name in enumerate(names)}
    if data.owners is not None:
        return [places.get(plain(agent_label(owner)), -1) for owner in data.owners.tolist()]
    parts = [options.site] if options.site else files.name_parts(options.data)
    endings = (plain("/".join(parts[k:])) for k in range(len(parts)))
    return next((places[name] for name in endings if name in places), -1)


def _with_gaps(values: list[Any], is_kept: Array | None) -> list[Any]:
    """Give NaN to the rows that were dropped, so that each line stays that of its row."""
    if is_kept is None:
        return values
    gap = [math.nan] * len(values[0]) if isinstance(values[0], list) else math.nan
    remaining = iter(values)
    return [next(remaining) if is_there else gap for is_there in is_kept.tolist()]


def _as_text(
    options: argparse.Namespace, result: Result, values: list[Any], score: dict[str, float]
) -> str:
    if options.json:
        figures = {name: finite_or_none(value) for name, value in score.items()}
        cells = [
            list(map(finite_or_none, one)) if isinstance(one, list) else finite_or_none(one)
            for one in values
        ]
        return json.dumps({"predictions": cells} | figures) + "\n"
    rows = [[value] for value in values]
    if options.probability and result.classes is not None and result.coef.ndim == 2:
        rows = [result.classes.tolist(), *values]
    return as_csv(map(_cell, row) for row in rows)


def run_predict(options: argparse.Namespace) -> int:
    outputs = [("--out", out) for out in options.out or ()]
    refuse_overwriting(outputs, [options.result, *files.parts_of_agent(options.data)])
    result = load_result(options.result)
    data = read_alike(options, result, carried_by(result).source)
    offset = 0.0 if data.offset is None else data.offset
    agents = _agents(options, result, data)
    predicted = result.predict(data.X, offset, agents=agents)
    score = {} if data.y is None else score_of(result, predicted, data.y, console.say)
    if options.probability:
        values = result.predict_proba(data.X, offset, agents=agents).tolist()
    else:
        spellings = {} if result.classes is None else carried_by(result).source.get("spellings", {})
        values = [spellings.get(str(value), value) for value in predicted.tolist()]
    text = _as_text(options, result, _with_gaps(values, data.is_kept), score)
    if options.out:
        for out in options.out:
            with archive.replacing(out) as file:
                file.write(text.encode())
    elif sys.stdout.isatty():
        sys.stdout.write("\n".join(map(printable, text.split("\n"))))
    else:
        sys.stdout.write(text)
    for name, value in score.items():
        console.say(f"{name.replace('_', ' ')} {value:.6g} on {len(values):,} rows")
    return 0
