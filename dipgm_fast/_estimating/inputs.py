"""Validates what an estimator is given, by scikit-learn's rules.

Its checks take longer than a small fit. They have nothing to convert or to refuse in a plain,
finite array of doubles, so such an array does not go through them.
"""

from typing import Any

import numpy as np
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

from .._base import checks
from .._base.checks import Array
from .._base.names import warn_of_codes


def _is_plain(X: Any) -> bool:
    is_matrix = type(X) is np.ndarray and X.ndim == 2 and X.dtype == np.float64
    return is_matrix and X.size > 0


def _is_finite(values: Array) -> bool:
    return np.count_nonzero(np.isfinite(values)) == values.size


def _is_plain_target(y: Any, n_rows: int) -> bool:
    is_vector = type(y) is np.ndarray and y.shape == (n_rows,) and y.dtype.kind in "biuf"
    return is_vector and _is_finite(y)


def _decoded(X: Any) -> Any:
    """Return an Arrow table with plain columns, in which scikit-learn can see the nulls."""
    if not (checks.is_arrow(X) and hasattr(X, "column_names")):
        return X
    return X.from_arrays(list(map(checks.without_dictionary, X.columns)), X.column_names)


def read_training_rows(model: Any, X: Any, y: Any, y_numeric: bool) -> tuple[Any, Array]:
    """Return X and y, and let the model note the number and the names of the features.

    A plain X is left for `Poser` to check for NaN, as it has to sum the columns anyway.
    """
    if not (_is_plain(X) and _is_plain_target(y, len(X))):
        if checks.is_arrow(y):
            y = checks.as_array(y)
        rows = validate_data(
            model, _decoded(X), y, accept_sparse="csr", dtype=np.float64, y_numeric=y_numeric
        )
        warn_of_codes(X, "X")
        return rows
    model.n_features_in_ = X.shape[1]
    vars(model).pop("feature_names_in_", None)
    return X, y


def read_new_rows(model: Any, X: Any) -> Any:
    """Return rows that have the features to which the model was fitted."""
    fitted = vars(model)
    is_unnamed = "coef_" in fitted and "feature_names_in_" not in fitted
    if is_unnamed and _is_plain(X) and X.shape[1] == fitted.get("n_features_in_") and _is_finite(X):
        return X
    check_is_fitted(model, "coef_")
    return validate_data(model, _decoded(X), accept_sparse="csr", dtype=np.float64, reset=False)


def read_labels(y: Array) -> Array:
    """Return the distinct ones. Few whole numbers are sure to be labels."""
    if y.dtype.kind in "biu":
        labels = np.unique(y)
        if 2 * len(labels) <= len(y):
            return labels
    check_classification_targets(y)
    return np.unique(y)


def read_weights(sample_weight: Any, X: Any) -> Array:
    return _check_sample_weight(sample_weight, X, dtype=np.float64, ensure_non_negative=True)


def read_offset(offset: Any, n_rows: int, n_classes: int) -> Array:
    """Return a number for each row, from one for each or one for all."""
    if n_classes > 2:
        raise ValueError(
            f"offset is added to a row's one margin, and {n_classes} classes have one each"
        )
    values = checks.finite("offset", offset, (0, 1))
    if values.ndim and len(values) != n_rows:
        raise ValueError(f"offset has {len(values)} entries for {n_rows} rows")
    return np.broadcast_to(values, n_rows)
