"""Takes means off columns, which only the intercepts have to make up for.

The variables come in one block for each class, and a block ends with its intercept. Means are 0
for the intercepts.
"""

from ..algebra.vectors import add_scaled, dot
from ..compiler.jit import helper, kernel
from ..compiler.records import Integers, Record, Vector


class Coordinates(Record):
    """The working coordinates, in which columns and targets that are far off centre are shifted.

    The working intercept is b + shift·w − target_shift.
    """

    shift: Vector
    intercepts: Integers
    """Their places: none, one, or one for each class."""
    target_shift: float = 0.0


@helper
def centre(intercepts: Integers, means: Vector, gradient: Vector) -> None:
    """Make the gradient what it would be if these means were taken off the columns."""
    first = 0
    for last in intercepts:
        add_scaled(gradient[first:last], -gradient[last], means[first:last])
        first = last + 1


@helper
def uncentre(intercepts: Integers, means: Vector, step: Vector) -> None:
    """The transpose of `centre`, which takes a step for centred columns to the same for these."""
    first = 0
    for last in intercepts:
        step[last] -= dot(means[first:last], step[first:last])
        first = last + 1


@helper
def make_true(coordinates: Coordinates, x: Vector) -> None:
    """Turn a working point into the user's. The classes' intercepts are made to sum to 0."""
    intercepts = coordinates.intercepts
    uncentre(intercepts, coordinates.shift, x)
    total = 0.0
    for j in intercepts:
        total += x[j]
    for j in intercepts:
        x[j] += coordinates.target_shift if intercepts.size == 1 else -total / intercepts.size


@helper
def make_working(coordinates: Coordinates, x: Vector) -> None:
    first = 0
    for last in coordinates.intercepts:
        x[last] -= coordinates.target_shift
        x[last] += dot(coordinates.shift[first:last], x[first:last])
        first = last + 1


@kernel
def centre_in_place(intercepts: Integers, means: Vector, gradient: Vector) -> None:
    centre(intercepts, means, gradient)


@kernel
def uncentre_in_place(intercepts: Integers, means: Vector, step: Vector) -> None:
    uncentre(intercepts, means, step)


@kernel
def make_true_in_place(coordinates: Coordinates, x: Vector) -> None:
    make_true(coordinates, x)


@kernel
def make_working_in_place(coordinates: Coordinates, x: Vector) -> None:
    make_working(coordinates, x)
