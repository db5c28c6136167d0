"""Validation of arguments. Every error names the argument."""

import difflib
import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array = NDArray[Any]
TINY = 1e-300
"""Added to a size that may be 0, so that one can divide by it."""


def real(name: str, value: Any, *, positive: bool = False) -> float:
    """Return a finite number that is not negative, or raise."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, (float, int, numbers.Real)):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (positive and number == 0):
        raise ValueError(
            f"{name} must be finite and {'positive' if positive else 'non-negative'}, not {value}"
        )
    return number


def integer(name: str, value: Any, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, (int, numbers.Integral)):
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str):
        raise TypeError(f"{name} must be a string, not {type(value).__name__}")
    if value not in options:
        close = difflib.get_close_matches(value.lower(), options, 1)
        hint = f" (did you mean {close[0]!r}?)" if close else ""
        raise ValueError(f"unknown {name} {value!r}{hint}; choose from {', '.join(options)}")
    return value


def instance(name: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        given = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise TypeError(f"{name} must be a {kind.__name__} instance, not {given}")


def is_missing(value: Any) -> bool:
    """Whether it is None, NaN, infinite, or pandas' NA or NaT."""
    if isinstance(value, float | np.floating):
        return not math.isfinite(value)
    return value is None or type(value).__name__ in ("NAType", "NaTType")


def without_na(array: Array) -> Array:
    """Replace pandas' missing values by None, which NumPy turns into NaN."""
    if array.dtype.kind != "O":
        return array
    is_na = [type(value).__name__ in ("NAType", "NaTType") for value in array.flat]
    return np.where(np.reshape(is_na, array.shape), np.array(None), array) if any(is_na) else array


def is_arrow(values: Any) -> bool:
    return type(values).__module__.startswith("pyarrow")


def without_dictionary(column: Any) -> Any:
    """Return an Arrow column with its values in place of their codes."""
    is_coded = hasattr(getattr(column, "type", None), "index_type")
    return column.cast(column.type.value_type) if is_coded else column


def as_array(values: Any) -> Array:
    """Like `np.asarray`, which turns the nulls of Arrow's dictionary columns into a level."""
    if not is_arrow(values):
        return np.asarray(values)
    if hasattr(values, "column_names"):
        return np.column_stack(list(map(as_array, values.columns)))
    return np.asarray(without_dictionary(values))


def floats(name: str, value: Any) -> Array:
    """Return the value as a float64 array, which may be the caller's own."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries")
    try:
        array = as_array(value)
        if array.dtype.kind not in "biufO" or value is None:
            raise TypeError(f"its type is {array.dtype}")
        return without_na(array).astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(f"{name} must be an array of real numbers: {error}") from None


def finite(name: str, value: Any, ndim: Collection[int] = (1,)) -> Array:
    array = floats(name, value)
    if array.ndim not in ndim:
        raise ValueError(
            f"{name} must have {' or '.join(map(str, ndim))} dimensions, not shape {array.shape}"
        )
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinity")
    return array


def weights(name: str, value: Any, may_be_infinite: bool = False) -> Array:
    """Return one weight or a vector of them, as a private copy."""
    if isinstance(value, float) and 0 <= value < math.inf:
        return np.array(value)
    array = floats(name, value).copy()
    finite(name, np.where(array == np.inf, 0.0, array) if may_be_infinite else array, (0, 1))
    if (array < 0).any():
        raise ValueError(f"{name} must be non-negative, not {array.min()}")
    return array


def spread(name: str, value: Array, size: int, unit: str) -> Array:
    """Return one entry for each of `size` things, given one for all or one for each."""
    if value.ndim and value.shape != (size,):
        raise ValueError(f"{name} has {value.size} entries for {size} {unit}")
    return np.full(size, value, dtype=np.float64)


def canonical_csr(name: str, matrix: Any) -> sp.csr_array:
    """Return a private CSR copy of a sparse matrix, with sorted, distinct and valid indices."""
    try:
        copy = matrix.copy()
        if hasattr(copy, "check_format"):
            copy.check_format(full_check=True)
        copy = sp.csr_array(copy)
    except ValueError as error:
        raise ValueError(
            f"{name} has indices out of range or a broken sparse structure: {error}"
        ) from None
    copy.sum_duplicates()
    copy.data = floats(name, copy.data)
    return copy


def sparse_matrix(name: str, value: Any) -> sp.csr_array:
    """Return a private CSR copy of a dense or sparse finite matrix, without stored zeros."""
    if not sp.issparse(value):
        dense = finite(name, value, (2,))
        height, width = dense.shape
        places = np.flatnonzero(dense != 0)
        indptr = places.searchsorted(width * np.arange(height + 1))
        return sp.csr_array((dense.take(places), places % max(width, 1), indptr), shape=dense.shape)
    if value.ndim != 2:
        raise ValueError(f"{name} must have 2 dimensions, not shape {value.shape}")
    matrix = canonical_csr(name, value)
    finite(name, matrix.data)
    matrix.eliminate_zeros()
    return matrix


def indices(name: str, value: Any) -> Array:
    """Return an int64 array of whole numbers that are not negative."""
    array = floats(name, value)
    if np.asarray(value).dtype == bool:
        raise TypeError(f"{name} must hold indices, not booleans")
    if not (np.isfinite(array).all() and (array == np.floor(array)).all()):
        raise ValueError(f"{name} must hold whole numbers")
    if array.size and not 0 <= array.min() <= array.max() < 2.0**62:
        raise ValueError(
            f"{name} has index {array.min() if array.min() < 0 else array.max():.0f}, out of range"
        )
    return array.astype(np.int64)


def random_generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise type(error)(f"seed {seed!r} is not usable: {error}") from None


def share(name: str, value: Any) -> float:
    if not 0 < real(name, value) <= 1:
        raise ValueError(f"{name} must be above 0 and at most 1, not {value}")
    return float(value)
