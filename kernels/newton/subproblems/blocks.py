"""A preconditioner for classes, with a dense block for each in place of the diagonal.

Class k's own block of the Hessian is Aᵀdiag(p_k(1 − p_k))A. All classes take the one matrix with
the mean of those curvatures, which costs a few products to sum. It undoes the correlations among
the columns, and those cause most of the steps of conjugate gradients.
"""

from ...algebra.cholesky import Factor, factorise_into, solve_in_place
from ...algebra.vectors import fill
from ...compiler.jit import helper, kernel
from ...compiler.records import Integers, Matrix, Record, Vector
from ..model import Model
from .products import LEAST_CURVATURE


class Blocks(Record):
    model: Model
    gram: Matrix
    """The classes' common block, for centred columns in their own units."""
    places: Integers
    """Each variable's row there."""
    firsts: Integers
    """Class k has the variables firsts[k]:firsts[k + 1]."""
    freedom: Vector
    """It is 0 for a variable that the face pins."""
    factors: list[Factor]
    """Each class's, on its free variables."""
    force: Vector
    move: Vector
    matrix_room: Matrix
    room: Vector


@helper
def _write_block(op: Blocks, first: int, members: Integers) -> None:
    """Write a class's block in the model's units. The floor keeps it definite at any rank."""
    model = op.model
    for a in members:
        i = first + a
        own = op.gram[op.places[i]]
        out = op.matrix_room[a]
        for b in members:
            out[b] = model.unit[i] * model.unit[first + b] * own[op.places[first + b]]
        out[a] += model.ridge[i] + (model.damping + LEAST_CURVATURE) * model.metric[i]


@kernel
def factorise_blocks(op: Blocks) -> None:
    for k in range(len(op.factors)):
        factor = op.factors[k]
        first = op.firsts[k]
        factor.size = 0
        for j in range(first, op.firsts[k + 1]):
            if op.freedom[j]:
                factor.members[factor.size] = j - first
                factor.size += 1
        _write_block(op, first, factor.members[: factor.size])
        factorise_into(factor, op.matrix_room)


@kernel
def solve_blocks(op: Blocks) -> None:
    """Write the move that the force causes on the face."""
    fill(op.move, 0.0)
    for k in range(len(op.factors)):
        factor = op.factors[k]
        first = op.firsts[k]
        own = op.room[: factor.size]
        for place in range(factor.size):
            own[place] = op.force[first + factor.members[place]]
        solve_in_place(factor, own, 0.0)
        for place in range(factor.size):
            op.move[first + factor.members[place]] = own[place]
