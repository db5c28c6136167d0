"""Files of named arrays: NumPy's .npz and .npy, MATLAB's .mat, and Matrix Market."""

import io
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base import checks
from .._base.extras import MissingExtra
from .._base.limits import require_features, require_memory
from . import archive, matlab
from .archive import FilePath
from .dataset import Dataset, Reading
from .text import Text, suffix

SUFFIXES = (".npz", ".npy", ".mat", ".mtx")
_MATRIX_NAMES = ("x", "a", "data", "features")
_TARGET_NAMES = ("y", "b", "target", "label", "labels")


def _require_shape(shape: Any) -> None:
    require_features(max(shape), "its matrix")
    require_memory(32 * max(shape), "its matrix")


def _join_sparse(arrays: dict[str, Any]) -> None:
    """Rebuild a matrix from the parts that `scipy.sparse.save_npz` writes."""
    kind = str(arrays.pop("format").astype(str)) if "format" in arrays else "csr"
    data = arrays.pop("data")
    shape = tuple(arrays.pop("shape").tolist())
    _require_shape(shape)
    arrays.pop("_is_array", None)
    checks.choice("format", kind, ("csr", "csc", "coo", "bsr", "dia"))
    if kind == "coo" and "coords" in arrays:
        structure = [tuple(arrays.pop("coords"))]
    elif kind == "coo":
        structure = [(arrays.pop("row"), arrays.pop("col"))]
    elif kind == "dia":
        structure = [arrays.pop("offsets")]
    else:
        structure = [arrays.pop("indices"), arrays.pop("indptr")]
    matrix = getattr(sp, f"{kind}_array")((data, *structure), shape=shape)
    arrays["X"] = matrix.toarray() if matrix.ndim == 1 else matrix


def read_market(content: str) -> Any:
    from scipy.io import mminfo, mmread

    data = content.lstrip().encode() + b"\n"
    n_rows, n_columns, n_entries, *_ = mminfo(io.BytesIO(data))
    _require_shape((n_rows, n_columns))
    if n_entries > len(data):
        raise ValueError(
            f"its header claims {n_entries:,} entries, which is more than the file can hold"
        )
    return mmread(io.BytesIO(data))


def read(path: FilePath) -> dict[str, Any]:
    arrays: dict[str, Any] = archive.read_npz(path) if suffix(path) == ".npz" else {}
    content = Text(path).whole() if suffix(path) == ".mtx" else ""
    with open(path, "rb") as file:
        try:
            if suffix(path) == ".mat":
                return matlab.read(path, file)
            if suffix(path) == ".mtx":
                return {"X": read_market(content)}
            if suffix(path) == ".npy":
                return {"X": np.lib.format.read_array(file, allow_pickle=False)}
            if {"data", "shape"} <= arrays.keys():
                _join_sparse(arrays)
            return arrays
        except MissingExtra:
            raise
        except Exception as error:  # These readers report damage in many forms.
            raise ValueError(f"{path} is damaged or cannot be read: {error}") from None


def only_matrix(path: FilePath) -> Any:
    """Return a file's one matrix, passing over any text. A list stands for a cell array of
    matrices.
    """
    found = {
        name: one
        for name, one in read(path).items()
        if isinstance(one, list) or one.dtype.kind not in "US"
    }
    if len(found) != 1:
        raise ValueError(f"{path} must hold one array, not {len(found)}: {', '.join(found)}")
    return found.popitem()[1]


def pick(path: FilePath, arrays: dict[str, Any], role: str, names: tuple[str, ...]) -> Any:
    """Return the array with the first of these names that the file has, in any letter case."""
    for wanted in names:
        if wanted in arrays:
            return arrays[wanted]
        found = [name for name in arrays if name.lower() == wanted.lower()]
        if len(found) == 1:
            return arrays[found[0]]
    raise ValueError(
        f"{path} has no {role} named {' or '.join(names)}; it holds"
        f" {', '.join(arrays) or 'nothing'}"
    )


def parse(path: FilePath, reading: Reading) -> Dataset:
    arrays = read(path)
    X = pick(path, arrays, "matrix", _MATRIX_NAMES)
    name = f"{path}: the matrix"
    X = (
        sp.csr_matrix(checks.sparse_matrix(name, X))
        if sp.issparse(X)
        else checks.finite(name, X, (2,))
    )
    if len(arrays) == 1 and X.shape[1] == reading.n_features:
        return Dataset(X, None)
    y = pick(
        path, arrays, "target", _TARGET_NAMES if reading.target is None else (str(reading.target),)
    )
    y = y.toarray() if sp.issparse(y) else np.asarray(y)
    if y.size != X.shape[0] or max(y.shape, default=1) != y.size:
        raise ValueError(
            f"{path}: the target has shape {y.shape}, but the matrix has {X.shape[0]} rows"
        )
    y = y.ravel() if y.dtype.kind == "U" else checks.finite(f"{path}: the target", y.ravel())
    return Dataset(X, y, target=reading.target)
