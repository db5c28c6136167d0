"""The paper's inner loop for a penalty on rows."""

import math

from ..algebra.vectors import EPSILON, clip, copy, dot
from ..compiler.jit import kernel
from ..compiler.records import Vector
from ..compiler.shuffles import fold, total
from ..compiler.simd import WIDE, at, fma, load_wide, put, splat_wide, store
from ..runtime.machine import Workspace
from .proximal import finish
from .rows import Polyhedral, all_dots, combine_rows, padded

# The loop converges if 1/τ − σ‖D‖² > 1/2. The primal step τ is fixed, and σ is just inside that.
_PRIMAL_STEP = 0.5
_INSIDE_BOUND = 0.99


def scratch_size(n_rows: int, n_features: int) -> int:
    return 3 * (n_features + WIDE) + n_rows + WIDE


@kernel
def condat_vu_prox(
    term: Polyhedral, v: Vector, step: float, out: Vector, state: Vector, work: Workspace
) -> float:
    """The paper's inner loop, from the x in `out`, for a uniform metric. It stops on the last move
    of x.

    From a cold dual the first step ignores the penalty, and accepting it could hold the run at the
    unpenalized optimum for ever. So that step's test, and the error returned, an estimate, count
    the dual's move too.
    """
    n = v.size
    m = term.offset.size
    width = padded(v.size)
    scratch = work.scratch
    x = scratch[:n]
    centre = scratch[width:][:n]
    reflected = scratch[2 * width :][:n]
    dots = scratch[3 * width :]
    offset = term.offset
    lower = term.lower
    upper = term.upper
    store(x, width - WIDE, splat_wide(0.0))
    store(centre, width - WIDE, splat_wide(0.0))
    copy(x, out)
    copy(centre, v)
    longest_dual_step = _INSIDE_BOUND * (1 - _PRIMAL_STEP / 2) / (_PRIMAL_STEP * term.squared_norm)
    dual_step = longest_dual_step / step
    rounding = 4 * EPSILON * math.sqrt(dot(v, v))
    iterations = 0
    while True:
        combine_rows(term, state, reflected)
        squares = splat_wide(0.0)
        for j in range(0, width, WIDE):
            old = load_wide(x, j)
            slope = fma(splat_wide(step), load_wide(reflected, j), old - load_wide(centre, j))
            new = fma(splat_wide(-_PRIMAL_STEP), slope, old)
            squares = fma(new - old, new - old, squares)
            store(x, j, new)
            store(reflected, j, new + (new - old))
        all_dots(term, reflected, dots)
        dual_move = 0.0
        for row in range(m):
            before = at(state, row)
            after = clip(
                before + dual_step * (at(dots, row) - at(offset, row)),
                at(lower, row),
                at(upper, row),
            )
            put(state, row, after)
            dual_move += (after - before) * (after - before)
        iterations += 1
        move = math.sqrt(total(fold(squares)))
        error = move + step * math.sqrt(term.squared_norm * dual_move)
        if finish(
            work,
            iterations,
            move if iterations > 1 else error,
            iterations > 1 and not move > rounding,
        ):
            copy(out, x)
            return error
