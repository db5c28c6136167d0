"""MATLAB's files. Variables that are neither numbers nor text, such as tables and structs, are
passed over.
"""

import contextlib
import inspect
import math
import os
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from .._base.extras import optional
from .._base.limits import require_features, require_memory
from .archive import FilePath

# zlib cannot expand data more than about 1,032 times, which bounds what a small file can hold.
_MOST_DEFLATION = 1100
_NUMERIC = (
    b"double",
    b"single",
    b"logical",
    *(f"{u}int{bits}".encode() for u in ("", "u") for bits in (8, 16, 32, 64)),
)


def _usable(value: Any) -> Any:
    """A cell array becomes an array of text, or a list of matrices. None for what is of no use."""
    if sp.issparse(value) or (type(value) is np.ndarray and value.dtype.kind in "biufc"):
        return value
    if type(value) is not np.ndarray or value.dtype.kind not in "UO" or not value.size:
        return None
    if value.dtype.kind == "U":
        return np.char.rstrip(value)
    cells = [_usable(cell) for cell in value.ravel()]
    if any(cell is None or isinstance(cell, list) for cell in cells):
        return None
    if all(cell.dtype.kind == "U" for cell in cells):
        return np.concatenate([cell.ravel() for cell in cells])
    return cells


def _from_hdf5(node: Any, depth: int = 0) -> Any:
    kind = node.attrs.get("MATLAB_class", b"double")
    kind = kind.encode() if isinstance(kind, str) else kind
    if "MATLAB_sparse" in node.attrs:
        indptr, indices, data = (
            _from_hdf5(node[name]).ravel() if name in node else np.zeros(0, int)
            for name in ("jc", "ir", "data")
        )
        require_features(n_rows := int(node.attrs["MATLAB_sparse"]), "its matrix")
        return sp.csc_matrix(
            (data, indices.astype(np.int64), indptr.astype(np.int64)),
            shape=(n_rows, len(indptr) - 1),
        )
    # Data that is kept in other files is not read.
    if (
        not hasattr(node, "shape")
        or node.external
        or node.is_virtual
        or "MATLAB_empty" in node.attrs
        or depth > 1
    ):
        return None
    require_memory(24 * node.size, "loading it")
    if kind == b"char":
        return np.array(["".join(map(chr, row)) for row in np.atleast_2d(node[()].T).tolist()])
    if kind == b"cell":
        cells = np.empty(node.size, object)
        for k, reference in enumerate(node[()].ravel()):
            cells[k] = _from_hdf5(node.file[reference], depth + 1)
        return cells
    return np.asarray(node[()].T) if kind in _NUMERIC else None


def _read_all(path: FilePath, file: IO[bytes]) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    if file.read(128).startswith(b"MATLAB 7.3"):
        h5py = optional("h5py", "matlab", f"reading {path}, a MATLAB 7.3 file,")
        with h5py.File(file, "r") as store:
            names = [
                name for name in store if isinstance(store.get(name, getlink=True), h5py.HardLink)
            ]
            return {name: _from_hdf5(store[name]) for name in names if not name.startswith("#")}
    file.seek(0)
    # A sparse logical matrix is listed like a dense one, and a table cannot be listed at all.
    listed = []
    with contextlib.suppress(TypeError):
        listed = [
            math.prod(shape)
            for _, shape, kind in whosmat(file)
            if kind not in ("sparse", "logical")
        ]
    require_memory(
        min(16 * sum(listed), 16 * _MOST_DEFLATION * os.fstat(file.fileno()).st_size), "loading it"
    )
    file.seek(0)
    # Newer SciPy warns unless it is told which sparse type to return.
    if "spmatrix" in inspect.signature(loadmat).parameters:
        return loadmat(file, spmatrix=True)
    return loadmat(file)


def read(path: FilePath, file: IO[bytes]) -> dict[str, Any]:
    found = {
        name: _usable(value)
        for name, value in _read_all(path, file).items()
        if not name.startswith("__")
    }
    return {name: value for name, value in found.items() if value is not None}
