"""Records as numba sees them: a pointer to words, whose fields it can read and whose scalars it can
assign.
"""

import functools
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr

WORD = ir.IntType(64)


class RecordType(types.Type):
    def __init__(self, record: Any) -> None:
        self.record = record
        super().__init__(f"{record.__module__}.{record.__qualname__}")


class ListType(types.Type):
    """A pointer to a length followed by that many records' addresses."""

    def __init__(self, item: RecordType) -> None:
        self.item = item
        super().__init__(f"list[{item}]")


@functools.cache
def dtype_of(element: Any) -> np.dtype[Any]:
    return element.dtype if isinstance(element, types.Record) else np.dtype(element.name)


@extending.register_model(RecordType)
@extending.register_model(ListType)
class _PointerModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, WORD.as_pointer())


@extending.unbox(RecordType)
def _unbox_record(kind: RecordType, record: Any, c: Any) -> Any:
    number = c.pyapi.object_getattr_string(record, "record_address")
    address = c.pyapi.long_as_longlong(number)
    c.pyapi.decref(number)
    return extending.NativeValue(c.builder.inttoptr(address, WORD.as_pointer()))


@infer_getattr
class _FieldTyping(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, kind: RecordType, name: str) -> Any:
        field = kind.record.record_fields.get(name)
        return field and field.type


def _slot(builder: Any, record: Any, offset: int, llvm_type: Any) -> Any:
    return builder.bitcast(builder.gep(record, [WORD(offset)]), llvm_type.as_pointer())


def array_at(context: Any, builder: Any, kind: Any, pointer: Any, shape: Any) -> Any:
    """A contiguous array that owns nothing."""
    view = context.make_array(kind)(context, builder)
    itemsize = WORD(dtype_of(kind.dtype).itemsize)
    data = builder.bitcast(pointer, view.data.type)
    strides = [builder.mul(size, itemsize) for size in shape[1:]]
    context.populate_array(
        view, data=data, shape=shape, strides=[*strides, itemsize], itemsize=itemsize, meminfo=None
    )
    return view._getvalue()  # noqa: SLF001


@lower_getattr_generic(RecordType)
def load_field(context: Any, builder: Any, kind: RecordType, record: Any, name: str) -> Any:
    offset, field, _ = kind.record.record_fields[name]
    if field is types.boolean:
        return cgutils.is_not_null(builder, builder.load(_slot(builder, record, offset, WORD)))
    if not isinstance(field, types.Array):
        return builder.load(_slot(builder, record, offset, context.get_value_type(field)))
    shape = [
        builder.load(_slot(builder, record, offset + 1 + axis, WORD)) for axis in range(field.ndim)
    ]
    return array_at(
        context,
        builder,
        field,
        builder.load(_slot(builder, record, offset, WORD.as_pointer())),
        shape,
    )


@lower_setattr_generic(RecordType)
def _store_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    offset, field, _ = signature.args[0].record.record_fields[name]
    stored = types.int64 if field is types.boolean else field
    value = context.cast(builder, arguments[1], signature.args[1], stored)
    builder.store(value, _slot(builder, arguments[0], offset, value.type))


@extending.type_callable(operator.getitem)
def _type_item(context: Any) -> Any:
    return lambda items, index: items.item if isinstance(items, ListType) else None


@extending.lower_builtin(operator.getitem, ListType, types.Integer)
def _load_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    index = context.cast(builder, arguments[1], signature.args[1], types.int64)
    return builder.load(_slot(builder, builder.gep(arguments[0], [index]), 1, WORD.as_pointer()))


@extending.type_callable(len)
def _type_length(context: Any) -> Any:
    return lambda items: types.int64 if isinstance(items, ListType) else None


@extending.lower_builtin(len, ListType)
def _load_length(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(arguments[0])
