"""Records: named groups of arrays and scalars that Python and the kernels share by reference.

A record is a row of 64-bit words. Unlike a named tuple it costs one register to pass, its scalars can be assigned in
a kernel, and reading an array from it counts no references. Unlike a jitclass it needs no compiling to build.
"""

import array
import ctypes
import functools
import operator
import struct
import typing
from collections.abc import Callable, Sequence
from typing import Annotated, Any, ClassVar, NamedTuple, Self, dataclass_transform

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numpy.typing import NDArray

Vector = Annotated[NDArray[np.float64], types.float64[::1]]
Matrix = Annotated[NDArray[np.float64], types.float64[:, ::1]]
Singles = Annotated[NDArray[np.float32], types.float32[::1]]
Integers = Annotated[NDArray[np.int64], types.int64[::1]]
Int32s = Annotated[NDArray[np.int32], types.int32[::1]]
Bytes = Annotated[NDArray[np.uint8], types.uint8[::1]]
# Unsigned, so that numba emits no test for a negative index.
Shorts = Annotated[NDArray[np.uint16], types.uint16[::1]]
Indices = Annotated[NDArray[np.uint32], types.uint32[::1]]

WORD = ir.IntType(64)
_address_of, _view_of = ctypes.addressof, (ctypes.c_char * 0).from_buffer


class RecordType(types.Type):
    def __init__(self, record: type["Record"]) -> None:
        self.record = record
        super().__init__(f"{record.__module__}.{record.__qualname__}")


class _ListType(types.Type):
    """A pointer to a length followed by that many records' addresses."""

    def __init__(self, item: RecordType) -> None:
        self.item = item
        super().__init__(f"list[{item}]")


def numba_type(annotation: Any) -> Any:
    """The numba type that a kernel's or a record's annotation stands for."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Annotated:
        return arguments[1]
    if origin is list:
        return _ListType(numba_type(arguments[0]))
    if isinstance(annotation, type) and issubclass(annotation, Record):
        return annotation._numba_type_
    return {int: types.int64, bool: types.boolean, float: types.float64, None: types.none}[annotation]


class _Field(NamedTuple):
    offset: int
    type: Any
    encode: Callable[[Any], Sequence[int]] | None
    """Checks a reference and gives its words. None for a scalar."""


@functools.cache
def _dtype(element: Any) -> np.dtype[Any]:
    return element.dtype if isinstance(element, types.Record) else np.dtype(element.name)


def address(numbers: NDArray[Any]) -> int:
    """Of a contiguous array. The first way is three times as fast, but refuses read-only ones."""
    try:
        return _address_of(_view_of(numbers))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return numbers.ctypes.data if numbers.size else 0


def _encoder(name: str, kind: Any) -> Callable[[Any], Sequence[int]] | None:
    if not isinstance(kind, RecordType | _ListType | types.Array):
        return None
    item = kind.item if isinstance(kind, _ListType) else kind
    dtype = _dtype(kind.dtype) if isinstance(kind, types.Array) else None

    def record(value: Any) -> Sequence[int]:
        if not isinstance(value, item.record):
            raise TypeError(f"{name} must be {kind}, not {type(value).__name__}")
        return (value.record_address,)

    def records(value: Any) -> Sequence[int]:
        if isinstance(value, RecordTable) and value.record is item.record:
            return (address(value.addresses),)
        value.table = array.array("q", [len(value), *(record(one)[0] for one in value)])
        return value.table.buffer_info()[:1]

    ndim = getattr(kind, "ndim", 0)

    def numbers(value: Any) -> Sequence[int]:
        if not ((value.dtype is dtype or value.dtype == dtype) and value.ndim == ndim and value.flags.c_contiguous):
            raise TypeError(f"{name} must be {kind}")
        return address(value), *value.shape

    return numbers if dtype is not None else record if item is kind else records


class _HeldList(list[Any]):
    """Keeps its table of addresses alive."""

    def __reduce__(self) -> Any:
        return list, (list(self),)


class RecordTable:
    """Stands for a list of records whose fields are all slices of a few vectors, with no Python object for each.

    Each field is given as a vector and the places at which the records' slices of it start and end.
    """

    def __init__(self, record: type["Record"], **fields: tuple[NDArray[Any], Any, Any]) -> None:
        self.record, self._held, columns = record, fields, []
        for name, field in record.record_fields.items():
            vector, starts, ends = fields[name]
            assert field.encode is not None and np.min(starts) >= 0 and np.max(ends) <= len(vector)
            columns += [field.encode(vector)[0] + vector.itemsize * np.asarray(starts), ends - starts]
        self._words = np.ascontiguousarray(np.column_stack(np.broadcast_arrays(*columns)), np.int64)
        count = len(self._words)
        self.addresses = np.append(count, address(self._words) + self._words.strides[0] * np.arange(count))

    def __len__(self) -> int:
        return len(self._words)

    def lengths(self, name: str) -> NDArray[np.int64]:
        return self._words[:, self.record.record_fields[name].offset + 1]


@dataclass_transform(kw_only_default=True)
class Record:
    """Declare fields by annotation and set them by keyword. Only scalars have defaults."""

    record_fields: ClassVar[dict[str, _Field]] = {}
    _defaults: ClassVar[dict[str, Any]] = {}
    _codes: ClassVar[str] = ""
    """Each word's code in the struct module."""
    _packer: ClassVar[struct.Struct]
    _numba_type_: ClassVar[RecordType]

    def __init_subclass__(cls) -> None:
        cls.record_fields, cls._defaults = dict(cls.record_fields), dict(cls._defaults)
        cls._numba_type_ = RecordType(cls)
        for name, annotation in cls.__annotations__.items():
            kind = numba_type(annotation)
            cls.record_fields[name] = _Field(len(cls._codes), kind, _encoder(f"{cls.__name__}.{name}", kind))
            cls._codes += "d" if kind is types.float64 else "q" * (1 + getattr(kind, "ndim", 0))
            if name in vars(cls):
                cls._defaults[name] = vars(cls)[name]
                delattr(cls, name)
        # A spare cache line keeps two threads' records apart.
        cls._packer = struct.Struct(f"{cls._codes}64x")

    def __init__(self, **values: Any) -> None:
        values = self._defaults | values
        if values.keys() != self.record_fields.keys():
            raise TypeError(f"{type(self).__name__} takes exactly the fields {list(self.record_fields)}")
        words, held = list[Any](), self.__dict__
        for name, (_, _, encode) in self.record_fields.items():
            value = values[name]
            if encode is None:
                words.append(value)
            else:
                held[name] = value = _HeldList(value) if isinstance(value, list) else value
                words += encode(value)
        held["_words"] = stored = array.array("q", self._packer.pack(*words))
        held["record_address"] = stored.buffer_info()[0]

    def _hold(self, name: str, encode: Callable[[Any], Sequence[int]], value: Any) -> Sequence[int]:
        value = _HeldList(value) if isinstance(value, list) else value
        words = encode(value)
        self.__dict__[name] = value
        return words

    def __setattr__(self, name: str, value: Any) -> None:
        offset, _, encode = self.record_fields[name]
        words = (value,) if encode is None else self._hold(name, encode, value)
        struct.pack_into(self._codes[offset : offset + len(words)], self._words, 8 * offset, *words)

    def __getattr__(self, name: str) -> Any:
        if name not in self.record_fields:
            raise AttributeError(name)
        offset = self.record_fields[name].offset
        return struct.unpack_from(self._codes[offset], self._words, 8 * offset)[0]

    def __reduce__(self) -> Any:
        # Addresses mean nothing in a copy, so it is built again from the fields.
        return functools.partial(type(self), **{name: getattr(self, name) for name in self.record_fields}), ()

    def with_fields(self, **values: Any) -> Self:
        """A copy that shares all other fields."""
        return type(self)(**{name: getattr(self, name) for name in self.record_fields} | values)

    def set_scalars(self, values: dict[str, Any]) -> None:
        for name, value in values.items():
            setattr(self, name, value)

    def scalars(self) -> dict[str, float]:
        """The fields that are not references."""
        return {name: getattr(self, name) for name, field in self.record_fields.items() if field.encode is None}


@extending.register_model(RecordType)
@extending.register_model(_ListType)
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
    view, itemsize = context.make_array(kind)(context, builder), WORD(_dtype(kind.dtype).itemsize)
    data, strides = builder.bitcast(pointer, view.data.type), [builder.mul(size, itemsize) for size in shape[1:]]
    context.populate_array(view, data=data, shape=shape, strides=[*strides, itemsize], itemsize=itemsize, meminfo=None)
    return view._getvalue()  # noqa: SLF001


@lower_getattr_generic(RecordType)
def load_field(context: Any, builder: Any, kind: RecordType, record: Any, name: str) -> Any:
    offset, field, _ = kind.record.record_fields[name]
    if field is types.boolean:
        return cgutils.is_not_null(builder, builder.load(_slot(builder, record, offset, WORD)))
    if not isinstance(field, types.Array):
        return builder.load(_slot(builder, record, offset, context.get_value_type(field)))
    shape = [builder.load(_slot(builder, record, offset + 1 + axis, WORD)) for axis in range(field.ndim)]
    return array_at(context, builder, field, builder.load(_slot(builder, record, offset, WORD.as_pointer())), shape)


@lower_setattr_generic(RecordType)
def _store_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    offset, field, _ = signature.args[0].record.record_fields[name]
    stored = types.int64 if field is types.boolean else field
    value = context.cast(builder, arguments[1], signature.args[1], stored)
    builder.store(value, _slot(builder, arguments[0], offset, value.type))


@extending.type_callable(operator.getitem)
def _type_item(context: Any) -> Any:
    return lambda items, index: items.item if isinstance(items, _ListType) else None


@extending.lower_builtin(operator.getitem, _ListType, types.Integer)
def _load_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    index = context.cast(builder, arguments[1], signature.args[1], types.int64)
    return builder.load(_slot(builder, builder.gep(arguments[0], [index]), 1, WORD.as_pointer()))


@extending.type_callable(len)
def _type_length(context: Any) -> Any:
    return lambda items: types.int64 if isinstance(items, _ListType) else None


@extending.lower_builtin(len, _ListType)
def _load_length(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(arguments[0])
