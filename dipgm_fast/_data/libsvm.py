"""Reads LIBSVM files, whose lines are `label index:value …`, with the compiled parser."""

import functools
import re
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.text import decimals, libsvm

from .._base.limits import MAX_FEATURES
from .archive import FilePath
from .dataset import Dataset
from .growing import Growing
from .text import Block, Text, content_lines

_PAIR = re.compile(r"^[^\S\n]*+[^\s#:;,]++[^\S\n]++(qid|[-+]?\d+):[^\s:;]*(\s|#|$)", re.MULTILINE)
_TOKEN = re.compile(rb"[^\s#]+")
_CAUSES = {
    libsvm.TOO_LARGE: f"a feature index exceeds the limit of {MAX_FEATURES:,}",
    libsvm.UNSORTED: "feature indices must rise along a line",
}
_powers = functools.cache(decimals.powers_of_ten)
# So much of a file's start is enough to tell its format.
_SNIFFED_CHARACTERS = 100_000


def looks_like(head: str) -> bool:
    head = head[:_SNIFFED_CHARACTERS]
    return bool(_PAIR.search(head)) or all(
        re.fullmatch(r"[-+.\deE]+|\d+:.*", line) for _, line in content_lines(head)
    )


def _explain(path: FilePath, block: Block, line: int, fault: int) -> NoReturn:
    found = block.data.split(b"\n", line + 1)[line].decode()
    is_not_finite = re.search(
        r"(^|:)[-+]?(nan|inf)", found.partition("#")[0].strip(), re.IGNORECASE
    )
    cause = f"expected 'label index:value ...' but found {found[:60]!r}"
    cause = _CAUSES.get(fault, "a value is NaN or infinite" if is_not_finite else cause)
    raise ValueError(f"{path}, line {block.first_line + line}: {cause}")


def _parse_block(path: FilePath, block: Block) -> libsvm.Lines:
    """Parse whole lines. The kernel leaves NaN for numbers that it cannot round exactly."""
    text = np.frombuffer(bytearray(block.data) + b"\n", np.uint8)
    n_lines = np.count_nonzero(text == ord("\n"))
    n_entries = np.count_nonzero(text == ord(":"))
    op = libsvm.Lines(
        text=text,
        powers=_powers(),
        largest_index=MAX_FEATURES,
        labels=np.zeros(n_lines),
        lines=np.empty(n_lines, np.int64),
        ends=np.empty(n_lines, np.int64),
        indices=np.empty(n_entries, np.int32),
        values=np.zeros(n_entries),
        starts=np.empty(n_entries + n_lines, np.int32),
    )
    if fault := libsvm.parse_lines(op):
        _explain(path, block, op.line, fault)
    for numbers, starts in ((op.values, op.starts), (op.labels, op.starts[n_entries:])):
        declined = np.flatnonzero(np.isnan(numbers))
        tokens = (_TOKEN.match(block.data, start) for start in starts[declined].tolist())
        numbers[declined] = [float(token[0]) for token in tokens if token]
    return op


def _refuse_entry(path: FilePath, data: Dataset, is_bad: Any, cause: str) -> None:
    if is_bad.any():
        row = int(np.searchsorted(data.X.indptr, is_bad.argmax(), side="right")) - 1
        _refuse_row(path, data, row, cause)


def _refuse_row(path: FilePath, data: Dataset, row: int, cause: str) -> NoReturn:
    assert data.libsvm_lines is not None
    raise ValueError(f"{path}, line {data.libsvm_lines[row]}: {cause}")


def parse(path: FilePath, text: Text) -> Dataset:
    labels, lines, indptr, indices, values = (
        Growing(f"reading {path}", kind) for kind in (float, np.int64, np.int64, np.int32, float)
    )
    indptr.extend(np.zeros(1, np.int64))
    for block in text:
        op = _parse_block(path, block)
        count = int(op.ends[: op.n_rows].max(initial=0))
        labels.extend(op.labels[: op.n_rows])
        lines.extend(op.lines[: op.n_rows] + block.first_line)
        indptr.extend(op.ends[: op.n_rows] + len(values.array))
        indices.extend(op.indices[:count])
        values.extend(op.values[:count])
    if len(y := labels.array) == 0:
        raise ValueError(f"{path} is empty: it has no rows")
    X = sp.csr_matrix((values.array, indices.array, indptr.array), shape=(len(y), MAX_FEATURES + 1))
    data = Dataset(X, y, libsvm_lines=lines.array)
    _refuse_entry(path, data, np.isinf(X.data), "a value is NaN or infinite")
    if not np.isfinite(y).all():
        _refuse_row(path, data, int(np.isfinite(y).argmin()), "the label is NaN or infinite")
    return data


def index_range(data: Dataset) -> tuple[int, int]:
    return int(data.X.indices.min(initial=1)), int(data.X.indices.max(initial=0))


def number_columns(path: FilePath, data: Dataset, zero_based: bool, n_features: int) -> None:
    X = data.X
    first = 0 if zero_based else 1
    _refuse_entry(
        path,
        data,
        X.indices < first,
        "feature index 0 in a file that counts from 1; set zero_based",
    )
    _refuse_entry(
        path,
        data,
        X.indices >= n_features + first,
        f"a feature index is beyond n_features={n_features}",
    )
    X.indices -= first
    data.X = sp.csr_matrix((X.data, X.indices, X.indptr), shape=(X.shape[0], n_features))
    data.libsvm_lines = None
