"""dipgm predict."""

import argparse
import json
import sys
from typing import Any

import numpy as np

from .._base.checks import Array
from .._comparison.formats import finite_or_none, printable
from .._data import archive, libsvm, loading
from .._results.result import Result, carried_by, load_result
from . import console
from .inputs import reading
from .outputs import as_csv, refuse_overwriting


def _score(result: Result, predicted: Array, y: Array) -> dict[str, float]:
    if result.classes is None:
        return (
            {}
            if y.dtype.kind == "U"
            else {"mean_squared_error": float(np.mean((predicted - y) ** 2))}
        )
    labels = np.unique(y)
    if set(labels.tolist()) <= set(result.classes.tolist()):
        return {"accuracy": float(np.mean(predicted == y))}
    if len(labels) == len(result.classes) == 2:
        console.say(
            f"scoring this file's labels {labels.tolist()} as the model's {result.classes.tolist()}"
        )
        return {"accuracy": float(np.mean((predicted == result.classes[1]) == (y == labels[1])))}
    return {}


def _cell(value: Any) -> Any:
    return (
        int(value)
        if isinstance(value, float) and value.is_integer() and abs(value) < 1e16
        else value
    )


def run_predict(options: argparse.Namespace) -> int:
    refuse_overwriting(
        [("--out", options.out)] if options.out else [], [options.result, options.data]
    )
    result = load_result(options.result)
    source = carried_by(result).source
    levels, known = source.get("levels") or {}, source.get("features")
    wanted = {
        name: source.get(name) if getattr(options, name) is None else getattr(options, name)
        for name in ("target", "offset")
    }
    features = known if source else result.feature_names
    data = loading.read_file(
        options.data,
        reading(
            options,
            features=features,
            n_features=result.n_features,
            categorical=list(levels),
            **wanted,
        ),
    )
    console.say_dropped(options.data, data.n_dropped)
    zero_based = source.get("zero_based") if options.zero_based is None else options.zero_based
    if (
        data.libsvm_lines is not None
        and options.zero_based is None
        and libsvm.index_range(data)[0] == 0
    ):
        zero_based = None
    loading.align([options.data], [data], result.n_features, zero_based, levels=levels)
    offset = 0.0 if data.offset is None else data.offset
    predicted = result.predict(data.X, offset)
    score = {} if data.y is None else _score(result, predicted, data.y)
    values = (result.predict_proba(data.X, offset) if options.probability else predicted).tolist()
    if result.classes is not None and not options.probability:
        values = [source.get("spellings", {}).get(str(value), value) for value in values]
    if options.json:
        listed = {"predictions": list(map(finite_or_none, values))}
        text = (
            json.dumps(listed | {name: finite_or_none(value) for name, value in score.items()})
            + "\n"
        )
    else:
        has_columns = options.probability and result.classes is not None and result.coef.ndim == 2
        titles = [result.classes.tolist()] if has_columns and result.classes is not None else []
        text = as_csv(
            map(_cell, row)
            for row in titles + (values if has_columns else [[value] for value in values])
        )
    if options.out:
        with archive.replacing(options.out) as file:
            file.write(text.encode())
    else:
        sys.stdout.write(
            "\n".join(map(printable, text.split("\n"))) if sys.stdout.isatty() else text
        )
    for name, value in score.items():
        console.say(f"{name.replace('_', ' ')} {value:.6g} on {len(values):,} rows")
    return 0
