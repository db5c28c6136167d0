"""Four doubles as one value, a *quad*, or eight, an *octet*.

LLVM's own vectoriser spends most of a 20-element loop on its prologue and remainder. Rows padded to
a multiple of LANES need neither. On a CPU with narrower registers LLVM splits each operation.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import extending, types

LANES = 4
WIDE = 8


LANE = ir.IntType(32)


class LanesType(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"lanes{count}")

    @property
    def llvm(self) -> Any:
        return ir.VectorType(ir.DoubleType(), self.count)


QUAD = LanesType(LANES)
OCTET = LanesType(WIDE)


@extending.register_model(LanesType)
class _LanesModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.llvm)


def element(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    return builder.gep(
        context.make_array(kind)(context, builder, array).data, [offset], inbounds=True
    )


def shuffled(builder: Any, a: Any, b: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(LANE, len(lanes))(list(lanes)))


def quad_of(builder: Any, values: Any) -> Any:
    result = QUAD.llvm(ir.Undefined)
    for position, value in enumerate(values):
        result = builder.insert_element(result, value, LANE(position))
    return result


def loading(kind: LanesType, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = builder.bitcast(element(context, builder, array, *values), kind.llvm.as_pointer())
        return builder.load(pointer, align=8)

    return kind(array, types.int64), generate
