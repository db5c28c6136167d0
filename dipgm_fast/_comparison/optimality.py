"""The optimality conditions on pooled data, in plain NumPy, so that they share no fault with the
solvers.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, softmax

from .._base.checks import Array
from .._binding.penalties.form import Form
from .._binding.smooth import SmoothTerms
from .._model.problem import Problem, data_of

# Each loss's first and second derivative in the margin z, given the target b.
_DERIVATIVES: dict[str, Callable[[Any, Array, Array], tuple[Array, Array]]] = {
    "least-squares": lambda loss, z, b: (z - b, np.ones(len(z))),
    "logistic": lambda loss, z, b: (-b * expit(-b * z), expit(z) * expit(-z)),
    "squared-hinge": lambda loss, z, b: (-2 * b * np.maximum(1 - b * z, 0), 2.0 * (b * z < 1)),
    "huber": lambda loss, z, b: (
        np.clip(z - b, -loss.delta, loss.delta),
        1.0 * (np.abs(z - b) <= loss.delta),
    ),
    "poisson": lambda loss, z, b: (np.exp(z) - b, np.exp(z)),
    "gamma": lambda loss, z, b: (1 - b * np.exp(-z), b * np.exp(-z)),
    "negative-log": lambda loss, z, b: (b - 1 / z, z**-2.0),
    "custom": lambda loss, z, b: (
        np.array(list(map(loss.derivative, z, b))),
        np.full(len(z), loss.curvature),
    ),
}
_MOST_DENSE_ENTRIES = 20_000_000
_MOST_SVD_WORK = 2e9
_EPSILON = float(np.finfo(float).eps)


def _fixed_point_move(form: Form, x: Array, gradient: Array, curvature: Array) -> Array:
    """A proximal gradient step, with each feature's taken at about the reciprocal of its own
    curvature.
    """
    if (own := form.separable()) is not None:
        pull = curvature * x - gradient
        return (
            np.clip(
                (pull - np.clip(pull, -own.l1, own.l1)) / (curvature + own.l2), own.lower, own.upper
            )
            - x
        )
    move = np.zeros(len(x))
    levels = np.ceil(np.log10(curvature) / 2)
    for level in np.unique(levels):
        found = form.prox(
            x - gradient / 100**level,
            1 / 100**level,
            1e-10 * np.abs(x[levels == level]).max(),
            20_000,
        )
        move[levels == level] = (found.x - x)[levels == level]
    return move


def _newton_move(
    form: Form, x: Array, gradient: Array, root: Any, ridge: float, units: Array
) -> Array | None:
    """On the features that a separable penalty leaves free, from a singular value decomposition of
    the rows.
    """
    if (own := form.separable()) is None:
        return None
    is_free = ((x != 0) | (own.l1 == 0)) & (own.lower < x) & (x < own.upper)
    if (root.shape[0] + is_free.sum()) * float(is_free.sum()) ** 2 > _MOST_SVD_WORK:
        return None
    rows = root[:, is_free].toarray() if sp.issparse(root) else root[:, is_free]
    rows = (
        np.vstack((rows, np.diag(np.sqrt(np.full(len(x), ridge + own.l2))[is_free])))
        / units[is_free]
    )
    _, values, basis = np.linalg.svd(rows, full_matrices=False)
    slope = (gradient + own.l1 * np.sign(x) + own.l2 * x)[is_free] / units[is_free]
    move = np.zeros(len(x))
    is_clear = values > 1e-7 * values.max(initial=0)
    move[is_free] = (
        basis[is_clear].T @ (basis[is_clear] @ slope / values[is_clear] ** 2) / units[is_free]
    )
    return move


def _class_optimality(smooth: SmoothTerms, form: Form, x: Array) -> dict[str, float]:
    (X, y, weight) = smooth.shard(0)
    ridge = smooth.ridge[: len(x)]
    X = sp.hstack((X, np.ones((len(y), int(smooth.has_intercept)))), format="csr")
    chances = softmax(X @ x.reshape(smooth.n_classes, -1).T, axis=1).T
    gradient = (
        weight * (chances - (y == np.arange(smooth.n_classes)[:, None])) @ X
    ).ravel() + ridge * x
    curvature = (weight * chances * (1 - chances) @ X.multiply(X)).ravel() + ridge
    units = np.sqrt(np.where(curvature > 0, curvature, 1.0))
    move = _fixed_point_move(form, x, gradient, units**2)
    return {
        "gradient_step": float(np.linalg.norm(units * move) / (np.linalg.norm(units * x) + 1e-3))
    }


def optimality(pooled: Problem, x: Array) -> dict[str, float]:
    """For a problem of one agent: how far one step would move x, relative to x and free of the
    columns' units.

    "gradient_step" is for a proximal gradient step. "newton_step" also sees correlation between
    columns, and is there if the penalty is separable and the data are not too large.
    """
    smooth = data_of(pooled).bound.smooth
    (form,) = data_of(pooled).bound.penalties.forms
    if smooth.loss.has_classes:
        return _class_optimality(smooth, form, x)
    (X, y, weight) = smooth.shard(0)
    coef = x[: pooled.n_features]
    level_move = 0.0
    root = None
    if weight is None:
        gradient = X @ coef + y
        diagonal = X.diagonal()
        residual = 0.0
        level = 0.0
    else:
        X = X.toarray() if X.shape[0] * X.shape[1] <= _MOST_DENSE_ENTRIES else X
        z = X @ coef + x[pooled.n_features :].sum() + (smooth.offsets() or [np.zeros(1)])[0]
        slopes, bends = (
            weight * part for part in _DERIVATIVES[smooth.loss.name](pooled.loss, z, y)
        )
        mass = bends.sum() or 1.0
        centre = bends @ X / mass * smooth.has_intercept
        root = (
            X * np.sqrt(bends)[:, None]
            if sp.issparse(X)
            else (X - centre) * np.sqrt(bends)[:, None]
        )
        gradient = slopes @ X - slopes.sum() * centre if sp.issparse(X) else slopes @ (X - centre)
        diagonal = (root * root).sum(axis=0)
        level_move = smooth.has_intercept * slopes.sum() / np.sqrt(mass)
        residual = np.sqrt(np.square(slopes[weight > 0] / np.sqrt(weight[weight > 0])).sum() / mass)
        level = np.sqrt(bends @ (abs(X) @ np.abs(coef) + np.abs(z)) ** 2)
    curvature = diagonal + pooled.l2
    curvature = np.where(
        curvature > 1e-28 * curvature.max(), curvature, np.median(curvature) or 1.0
    )
    gradient = gradient + pooled.l2 * coef
    units = np.sqrt(curvature)
    # Below these, x is 0 beside the residuals, or a move is lost in the rounding of the margins.
    size = (
        np.linalg.norm(units * coef)
        + 1e-3 * (residual + np.linalg.norm(gradient / units))
        + 1e8 * _EPSILON * level
    )
    moves = {"gradient_step": _fixed_point_move(form, coef, gradient, curvature)}
    if (
        root is not None
        and (move := _newton_move(form, coef, gradient, root, pooled.l2, units)) is not None
    ):
        moves["newton_step"] = move
    return {
        name: float(np.hypot(np.linalg.norm(units * move), level_move) / (size or 1.0))
        for name, move in moves.items()
    }
