"""Carries an estimator's last fit over to the features and classes of the next."""

from typing import Any, NamedTuple

import numpy as np

from .._base.checks import Array


class EarlierFit(NamedTuple):
    """`coef` and `intercept` have a row for each of `labels`."""

    coef: Array
    intercept: Array
    names: Any
    labels: list[Any]

    def carried_to(self, names: Any, n_features: int, labels: list[Any]) -> tuple[Array, Array]:
        """Return the coefficients and intercepts to start from. What is new starts at 0."""
        if self.names is not None and names is not None:
            columns = _places(list(self.names), list(names))
        else:
            columns = np.arange(n_features)
        rows = _places(self.labels, labels)
        # The place −1 of anything new is that of the padding.
        coef = np.pad(self.coef, (0, 1))[np.ix_(rows, columns)]
        return coef, np.append(self.intercept, 0.0)[rows]

    def require_width_of(self, X: Any) -> None:
        """Refuse rows whose columns can be matched neither by name nor by place."""
        labels = getattr(X, "columns", ())
        has_names = len(labels) > 0 and all(isinstance(label, str) for label in labels)
        shape = X.shape if hasattr(X, "shape") else np.shape(X)
        n_known = self.coef.shape[1]
        if (has_names and self.names is not None) or len(shape) != 2 or shape[1] == n_known:
            return
        raise ValueError(
            f"warm_start cannot match X's {shape[1]} features with the last fit's {n_known}; give"
            " both fits a data frame with named columns, or set warm_start=False"
        )


def _places(known: list[Any], wanted: list[Any]) -> Array:
    places = {name: place for place, name in enumerate(known)}
    return np.array([places.get(name, -1) for name in wanted], np.intp)


def labels_of_rows(model: Any) -> list[Any]:
    """Return what each row of `coef_` stands for."""
    if not hasattr(model, "classes_"):
        return [None]
    classes = model.classes_.tolist()
    return [tuple(classes)] if len(classes) == 2 else classes


def earlier_fit(model: Any) -> EarlierFit | None:
    if not hasattr(model, "coef_"):
        return None
    coef = np.atleast_2d(model.coef_)
    intercept = np.atleast_1d(model.intercept_)
    if not (np.isfinite(coef).all() and np.isfinite(intercept).all()):
        return None
    names = getattr(model, "feature_names_in_", None)
    return EarlierFit(coef, intercept, names, labels_of_rows(model))
