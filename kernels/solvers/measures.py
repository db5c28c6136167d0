"""The leader's products and norms, each in one call. BLAS would do too, but its sums depend on its
threads.
"""

import math

from ..algebra.vectors import dot
from ..compiler.jit import helper, kernel, reduction
from ..compiler.records import Matrix, Readable, Vector

# Coefficients are 0 to rounding if they move the margins by less than this share of the residuals.
_NEGLIGIBLE = 1e-9


@kernel
def inner_product(a: Readable, b: Readable) -> float:
    return dot(a, b)


@kernel
def multiply(matrix: Matrix, v: Readable, out: Vector) -> None:
    for row in range(out.size):
        out[row] = dot(matrix[row], v)


@helper
def _ratio(above: float, below: float) -> float:
    """Of two squared lengths."""
    return math.sqrt(above) / math.sqrt(below) if below else math.inf if above else 0.0


@reduction
def _squares(n: int, v: Readable, spread: Readable, size: Readable) -> tuple[float, float, float]:
    plain = by_spread = by_size = 0.0
    for j in range(n):
        plain += v[j] * v[j]
        by_spread += (spread[j] * v[j]) * (spread[j] * v[j])
        by_size += (size[j] * v[j]) * (size[j] * v[j])
    return plain, by_spread, by_size


@kernel
def relative_error(
    n: int,
    error: Readable,
    x: Readable,
    shift: Readable,
    mean: Readable,
    spread: Readable,
    size: Readable,
    target_shift: float,
    residual_size: float,
) -> float:
    """`Columns.relative_error`, for n features and perhaps an intercept, which has no spread."""
    (errors, spread_error, sized_error), (xs, spread_x, sized_x) = (
        _squares(n, error, spread, size),
        _squares(n, x, spread, size),
    )
    true_errors, true_xs = errors, xs
    if x.size > n:
        last_error, last = error[n] - dot(shift, error), x[n] + (target_shift - dot(shift, x))
        true_errors, sized_error = (
            errors + last_error * last_error,
            sized_error + (size[n] * last_error) ** 2,
        )
        true_xs, sized_x = xs + last * last, sized_x + (size[n] * last) ** 2
    negligible, worst = (
        _NEGLIGIBLE * (residual_size + 1e-5 * abs(dot(mean, x) + target_shift)),
        _ratio(true_errors, true_xs),
    )
    if not (true_errors < math.inf and true_xs < math.inf and spread_error + spread_x < math.inf):
        return math.inf
    if math.sqrt(max(spread_error, spread_x)) > negligible:
        return max(worst, _ratio(spread_error, spread_x), _ratio(errors, xs))
    return 0.0 if math.sqrt(max(sized_error, sized_x)) <= negligible else worst
