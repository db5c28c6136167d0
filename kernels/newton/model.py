"""The quadratic model of the smooth part, on some of the variables and in standard units.

Its variables are y = x / unit, for columns less their means under the rows' curvatures. That makes
the intercepts independent of the rest, and no penalty sees the difference. A *move* is a change of
y, and a *step* the same change of the working x.
"""

import math

from ..algebra.vectors import add_scaled, copy, dot, square
from ..compiler.jit import helper, kernel
from ..compiler.records import ZEROS, Integers, Matrix, SizedRecord, Vector
from ..scaling.columns import Columns, size_of
from ..scaling.coordinates import centre, uncentre

DENSE = 0
DIAGONAL = 1
"""For rows that each see one feature, and no intercept."""
IMPLICIT = 2
"""The Hessian is never formed, and each product with it is a pass over the rows."""

# A diagonal entry below this has no usable reciprocal, and counts as no curvature at all.
_LEAST_DIAGONAL = 1e-250
# Samples that are missing, or far out on a flat loss, are held by the others through the penalties.
# So these see each column with at least this share of the others' curvature.
_FIRM_SHARE = 0.1
# A column whose curvature is below this share of the usual owes its size to rows without any, such
# as an outlier that is fitted well. It is then taken to be only as large as that share allows.
_LEAST_SHARE = 1e-6


class Model(SizedRecord):
    """Its matrix is the Hessian, plus the ridge, plus `damping` times its own diagonal."""

    form: int
    variables: Integers
    """In order, and with all intercepts."""
    all_columns: Columns
    all_ridge: Vector
    """The l2 weights of the losses and the penalties, summed over the agents."""

    hessian: Matrix
    firsts: Vector = ZEROS
    seconds: Vector = ZEROS
    """The agents sum the Hessian if the model is dense, and else these moments of the columns."""
    total_curvature: float = 0.0
    """The sum of the rows' curvatures there."""
    is_summed: bool = False
    bearable_drift: float
    """The sums serve until the curvature of more than so many rows has drifted."""

    columns: Columns
    """Those of the variables. From here on, `build` fills the fields."""
    means: Vector = ZEROS
    sizes: Vector = ZEROS
    """The columns' root mean squares about 0, which set the rounding of sums over them."""
    unit: Vector = ZEROS
    firm_unit: Vector = ZEROS
    """The same, but not so long for a column whose rows happen to be flat here."""
    metric: Vector = ZEROS
    """The diagonal in the model's units before centring, which is between ½ and 2."""
    ridge: Vector = ZEROS
    diagonal: Vector = ZEROS
    """These two are in the model's units, and without the damping."""
    matrix: Matrix
    is_finite: bool = False
    damping: float = math.nan
    version: int = 0
    """It counts the changes of the matrix, which end the life of a factor."""


@helper
def _find_means(model: Model) -> None:
    """The columns' means, with the rows' curvatures as weights."""
    first = 0
    for last in model.columns.coordinates.intercepts:
        mass = model.seconds[last]
        for k in range(first, last):
            own = model.hessian[last, k] if model.form == DENSE else model.firsts[k]
            model.means[k] = own / mass if mass > _LEAST_DIAGONAL else 0.0
        first = last + 1


@helper
def _find_units(model: Model) -> None:
    whole = model.all_columns
    columns = model.columns
    curvature = model.total_curvature
    if not curvature > _LEAST_DIAGONAL:
        curvature = whole.n_agents
    squares = 0.0
    for k in range(model.variables.size):
        j = model.variables[k]
        # The diagonal entry if all rows had the mean curvature.
        usual = curvature * square(whole.scale[j])
        own = model.seconds[k] + model.all_ridge[j]
        entry = max(own, _FIRM_SHARE * usual) if model.form == DIAGONAL else own
        shrinking = 1.0
        if _LEAST_DIAGONAL < entry < _LEAST_SHARE * usual:
            shrinking = entry / (_LEAST_SHARE * usual)
        if not entry > _LEAST_DIAGONAL:
            entry = usual
        # Powers of two, so that zeros and bounds come back exactly.
        unit = math.ldexp(1.0, -(math.frexp(entry)[1] // 2))
        model.unit[k] = unit
        model.firm_unit[k] = min(unit, 1 / math.sqrt(_FIRM_SHARE * shrinking * usual))
        model.metric[k] = entry * square(unit)
        model.ridge[k] = model.all_ridge[j] * square(unit)
        model.diagonal[k] = own * square(unit)
        columns.coordinates.shift[k] = whole.coordinates.shift[j]
        columns.mean[k] = math.sqrt(shrinking) * whole.mean[j]
        columns.scale[k] = math.sqrt(shrinking) * whole.scale[j]
        columns.linear_terms[k] = whole.linear_terms[j]
        model.sizes[k] = size_of(columns, k)
        squares += square(whole.linear_terms[j] / columns.scale[k])
    columns.linear_size = math.sqrt(squares)


@helper
def _standardise(model: Model) -> None:
    """matrix = UTᵀHTU, where T takes the means off the columns and U holds the units."""
    intercepts = model.columns.coordinates.intercepts
    unit = model.unit
    block = 0
    for i in range(unit.size):
        row = model.matrix[i]
        copy(row, model.hessian[i])
        if intercepts.size:
            add_scaled(row, -model.means[i], model.hessian[intercepts[block]])
            block += i == intercepts[block]
        centre(intercepts, model.means, row)
        for j in range(unit.size):
            row[j] *= unit[i] * unit[j]
        model.diagonal[i] = max(row[i], 0.0) + model.ridge[i]


@kernel
def build(model: Model) -> None:
    """Make the model from the agents' sums and the ridge."""
    if model.form == DENSE:
        for k in range(model.variables.size):
            model.seconds[k] = model.hessian[k, k]
    _find_means(model)
    _find_units(model)
    if model.form == DENSE:
        _standardise(model)
    # No other entry of a Hessian can overflow before the diagonal does.
    model.is_finite = math.isfinite(dot(model.metric, model.diagonal))
    model.damping = math.nan


@helper
def damp(model: Model, damping: float) -> None:
    if damping != model.damping:
        model.damping = damping
        model.version += 1
        for k in range(model.matrix.shape[0]):
            model.matrix[k, k] = model.diagonal[k] + damping * model.metric[k]


@helper
def _times(out: Vector, factors: Vector) -> None:
    for k in range(out.size):
        out[k] *= factors[k]


@helper
def to_slope(model: Model, gradient: Vector) -> None:
    """Turn a gradient in the working x into one in y."""
    centre(model.columns.coordinates.intercepts, model.means, gradient)
    _times(gradient, model.unit)


@helper
def to_step(model: Model, move: Vector) -> None:
    _times(move, model.unit)
    uncentre(model.columns.coordinates.intercepts, model.means, move)
