"""Finds out whether the agents' constraints have a point in common."""

import dataclasses
import math

import numpy as np
import scipy.sparse as sp
from dipgm_kernels.algebra.vectors import EPSILON
from dipgm_kernels.network.graph import Exchange, laplacian_step
from dipgm_kernels.solvers.linear import Combination, combine_step

from ..._base.checks import Array
from ..._binding.penalties.assignment import Assignment
from ..._binding.penalties.form import Form
from ..inner import Inner
from ..setting import PERFECT, Setting, Start, new_monitor
from .assembly import Assembly
from .run import CompiledRun

# A prox with a step this short is the projection on the penalty's domain.
_NO_STEP = 1e-30
_LEAST_GAP = 1e-7


def has_empty_domain(penalties: Assignment) -> bool:
    """Whether some agent's own constraints already clash."""
    return any(_is_empty(form) for form in penalties.forms if form.constrains)


def _is_empty(form: Form) -> bool:
    n = form.n
    if not form.term().state_size or form.value(np.zeros(n), 0.0) < math.inf:
        return False
    parts = [part for part, _ in form.parts() if part.constrains]
    blocks = [block for part in parts for block in part.rows() or ()]
    blocks += [
        block._replace(matrix=-block.matrix, offset=-block.offset)
        for block in blocks
        if np.isinf(block.lower).any()
    ]
    if blocks:
        matrix = sp.vstack([block.matrix for block in blocks], format="csr")
        if _has_no_solution(matrix, np.concatenate([block.offset for block in blocks])):
            return True
    if len(parts) < 2 or all(part.rows() is not None for part in parts):
        return False
    x = earlier = np.zeros(n)
    for sweep in range(2000):
        path = [x]
        for part in parts:
            path.append(part.prox(path[-1], _NO_STEP).x)
        x, detour = path[-1], float(np.linalg.norm(np.diff(path, axis=0)))
        if (verdict := _clash(np.abs(x - path[0]), np.abs(x), detour, earlier)) is not None:
            return verdict
        earlier = np.abs(x - path[0]) if sweep % 25 == 0 else earlier
    return False


def _has_no_solution(matrix: sp.csr_array, bound: Array) -> bool:
    """Of Ax ≤ b. Rows and columns are first brought to one scale, as the LP solver drops what looks
    tiny.
    """
    from scipy.optimize import linprog

    for _ in range(8):
        rows, columns = (np.sqrt(abs(matrix).max(axis=axis).toarray().ravel()) for axis in (1, 0))
        rows[rows == 0], columns[columns == 0] = 1, 1
        matrix, bound = sp.csr_array(matrix / rows[:, None] / columns), bound / rows
    if np.abs(matrix.data).min(initial=1) < 1e-8:
        return False
    return (
        linprog(np.zeros(matrix.shape[1]), A_ub=matrix, b_ub=bound, bounds=(None, None)).status == 2
    )


def _clash(moves: Array, sizes: Array, distance: float, earlier_moves: Array) -> bool | None:
    """Repeated projections come to rest: with the sets apart if they clash, and together if not.
    None until then.

    Between sets that meet at a tiny angle they only creep. So each feature must have stopped or be
    slowing down, and the gap must be too wide for rounding to hide the creep.
    """
    size = float(np.linalg.norm(sizes))
    if not distance > _LEAST_GAP * size:
        return False
    is_resting = (moves <= 4 * EPSILON * sizes) | (moves <= 0.9 * earlier_moves)
    creep = max(float(np.linalg.norm(moves)), EPSILON * size)
    return (
        True
        if creep <= 1e-7 * distance and distance**2 >= 100 * size * creep and is_resting.all()
        else None
    )


def _projections(setting: Setting) -> CompiledRun:
    """x = the projection of x − Lx/2. Lx stands in the dual's place."""
    assembly = Assembly(setting)
    buffers, schedule, operators = assembly.buffers, assembly.schedule, assembly.operators
    x, pull, v, new = (
        buffers.matrix("x", setting.start.x),
        buffers.matrix(),
        buffers.matrix(),
        buffers.matrix(),
    )

    def combine(out: np.ndarray, first: np.ndarray, of_pull: float, unit: list[float]) -> None:
        factors = np.array([[1.0, of_pull, 0, 0]])
        op = Combination(
            out=out,
            a=first,
            b=pull,
            c=pull,
            d=pull,
            factors=factors,
            unit=np.array(unit),
            is_iterate=False,
        )
        schedule.add(combine_step, op, [out])

    schedule.add(laplacian_step, Exchange(graph=operators.graph(), x=x, out=pull), [pull], x)
    combine(v, x, -0.5, [])
    operators.add_prox(operators.prox_op(v, np.full(buffers.n_agents, _NO_STEP), new, x))
    combine(x, new, 0.0, [1.0])
    return CompiledRun(assembly, x, pull)


def agents_clash(setting: Setting, x: np.ndarray, budget: int) -> bool:
    """Let agents alternate between averaging with neighbours and projecting, for at most `budget`
    rounds.
    """
    probe = dataclasses.replace(
        setting,
        monitor=new_monitor(0.0),
        inner=Inner(0.0),
        start=Start(x),
        x_ref=None,
        conditions=PERFECT,
        batch_size=None,
    )
    run, earlier = _projections(probe), np.zeros(x.shape[1])
    while probe.monitor.round < budget:
        probe.monitor.logged = 0
        run.advance(24, parallel=False)
        before = run.x.copy()
        run.advance(1, parallel=False)
        squares = [np.square(part).sum(axis=0) for part in (run.x - before, run.x, run.dual / 2)]
        moves, sizes, pulls = np.sqrt(setting.peers.sum(np.array(squares)))
        if (verdict := _clash(moves, sizes, float(np.linalg.norm(pulls)), earlier)) is not None:
            return verdict
        earlier = moves
    return False
