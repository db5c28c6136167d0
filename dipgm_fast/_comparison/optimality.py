"""The optimality conditions on pooled data, in plain NumPy, which shares no fault with a solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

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
# These keep the check within a few hundred megabytes and about a second.
_MOST_DENSE_ENTRIES = 20_000_000
_MOST_SVD_WORK = 2e9
# A prox takes one step, so features whose curvatures are within this factor share a call.
_CURVATURE_RANGE = 100
# An inexact prox is taken well below the tolerance of the check.
_PROX_ACCURACY = 1e-10
_PROX_LIMIT = 20_000
# Below these shares of the largest, a singular value or a curvature is only rounding.
_LEAST_SINGULAR_VALUE = 1e-7
_LEAST_CURVATURE = 1e-28
# Below this share of the residuals, x counts as 0.
_LEAST_SIZE = 1e-3
# A move of up to so many roundings of the margins is lost in them, at the check's tolerance.
_MARGIN_ROUNDINGS = 1e8
_EPSILON = float(np.finfo(float).eps)


class _Expansion(NamedTuple):
    """The loss near x, without the ridge, and with any intercept eliminated by centring."""

    gradient: Array
    diagonal: Array
    root: Any = None
    """A matrix whose Gram matrix is the Hessian, if the loss has rows."""
    intercept_move: float = 0.0
    residual_size: float = 0.0
    margin_size: float = 0.0


def _fixed_point_move(form: Form, x: Array, gradient: Array, curvature: Array) -> Array:
    """Return a proximal gradient step, which is about 1/curvature long for each feature."""
    if (own := form.separable()) is not None:
        pull = curvature * x - gradient
        shrunk = (pull - np.clip(pull, -own.l1, own.l1)) / (curvature + own.l2)
        return np.clip(shrunk, own.lower, own.upper) - x
    move = np.zeros(len(x))
    levels = np.ceil(np.log10(curvature) / np.log10(_CURVATURE_RANGE))
    for level in np.unique(levels):
        members = levels == level
        step = 1 / _CURVATURE_RANGE**level
        accuracy = _PROX_ACCURACY * np.abs(x[members]).max()
        found = form.prox(x - step * gradient, step, accuracy, _PROX_LIMIT)
        move[members] = (found.x - x)[members]
    return move


def _newton_move(
    form: Form, x: Array, gradient: Array, root: Any, ridge: float, units: Array
) -> Array | None:
    """Return Newton's step on the features that a separable penalty leaves free, if affordable."""
    if root is None or (own := form.separable()) is None:
        return None
    is_free = ((x != 0) | (own.l1 == 0)) & (own.lower < x) & (x < own.upper)
    n_free = float(is_free.sum())
    if (root.shape[0] + n_free) * n_free**2 > _MOST_SVD_WORK:
        return None
    rows = root[:, is_free].toarray() if sp.issparse(root) else root[:, is_free]
    ridge_rows = np.diag(np.sqrt(np.full(len(x), ridge + own.l2))[is_free])
    scale = units[is_free]
    _, values, basis = np.linalg.svd(np.vstack((rows, ridge_rows)) / scale, full_matrices=False)
    is_clear = values > _LEAST_SINGULAR_VALUE * values.max(initial=0)
    basis = basis[is_clear]
    slope = (gradient + own.l1 * np.sign(x) + own.l2 * x)[is_free] / scale
    move = np.zeros(len(x))
    move[is_free] = basis.T @ (basis @ slope / values[is_clear] ** 2) / scale
    return move


def _class_optimality(smooth: SmoothTerms, form: Form, x: Array) -> dict[str, float]:
    X, y, weight = smooth.shard(0)
    ridge = smooth.ridge[: len(x)]
    X = sp.hstack((X, np.ones((len(y), int(smooth.has_intercept)))), format="csr")
    chances = softmax(X @ x.reshape(smooth.n_classes, -1).T, axis=1).T
    is_own_class = y == np.arange(smooth.n_classes)[:, None]
    gradient = (weight * (chances - is_own_class) @ X).ravel() + ridge * x
    curvature = (weight * chances * (1 - chances) @ X.multiply(X)).ravel() + ridge
    units = np.sqrt(np.where(curvature > 0, curvature, 1.0))
    move = _fixed_point_move(form, x, gradient, units**2)
    size = np.linalg.norm(units * x) + _LEAST_SIZE
    return {"gradient_step": float(np.linalg.norm(units * move) / size)}


def _expansion(pooled: Problem, x: Array) -> _Expansion:
    smooth = data_of(pooled).bound.smooth
    X, y, weight = smooth.shard(0)
    coef = x[: pooled.n_features]
    if weight is None:
        return _Expansion(X @ coef + y, X.diagonal())
    if X.shape[0] * X.shape[1] <= _MOST_DENSE_ENTRIES:
        X = X.toarray()
    offsets = smooth.offsets()
    z = X @ coef + x[pooled.n_features :].sum() + (0.0 if offsets is None else offsets[0])
    slopes, curvatures = (weight * one for one in _DERIVATIVES[smooth.loss.name](pooled.loss, z, y))
    mass = curvatures.sum() or 1.0
    centre = curvatures @ X / mass * smooth.has_intercept
    if sp.issparse(X):
        root = X * np.sqrt(curvatures)[:, None]
        gradient = slopes @ X - slopes.sum() * centre
    else:
        root = (X - centre) * np.sqrt(curvatures)[:, None]
        gradient = slopes @ (X - centre)
    is_used = weight > 0
    margin_terms = abs(X) @ np.abs(coef) + np.abs(z)
    return _Expansion(
        gradient=gradient,
        diagonal=(root * root).sum(axis=0),
        root=root,
        intercept_move=smooth.has_intercept * slopes.sum() / np.sqrt(mass),
        residual_size=np.sqrt(np.square(slopes[is_used] / np.sqrt(weight[is_used])).sum() / mass),
        margin_size=np.sqrt(curvatures @ margin_terms**2),
    )


def optimality(pooled: Problem, x: Array) -> dict[str, float]:
    """Return how far one step would move x, relative to x and free of the columns' units.

    The problem has one agent. "gradient_step" is for a proximal gradient step. "newton_step" also
    sees correlation between columns, and is there if the penalty is separable and the data are not
    too large.
    """
    bound = data_of(pooled).bound
    (form,) = bound.penalties.forms
    if bound.smooth.loss.has_classes:
        return _class_optimality(bound.smooth, form, x)
    loss = _expansion(pooled, x)
    coef = x[: pooled.n_features]
    gradient = loss.gradient + pooled.l2 * coef
    curvature = loss.diagonal + pooled.l2
    is_curved = curvature > _LEAST_CURVATURE * curvature.max()
    curvature = np.where(is_curved, curvature, np.median(curvature) or 1.0)
    units = np.sqrt(curvature)

    size = float(np.linalg.norm(units * coef))
    size += _LEAST_SIZE * (loss.residual_size + float(np.linalg.norm(gradient / units)))
    size += _MARGIN_ROUNDINGS * _EPSILON * loss.margin_size
    moves = {
        "gradient_step": _fixed_point_move(form, coef, gradient, curvature),
        "newton_step": _newton_move(form, coef, gradient, loss.root, pooled.l2, units),
    }
    return {
        name: float(np.hypot(np.linalg.norm(units * move), loss.intercept_move) / (size or 1.0))
        for name, move in moves.items()
        if move is not None
    }
