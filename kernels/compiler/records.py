"""Records: named groups of arrays and scalars that Python and the kernels share by reference.

A record is a row of 64-bit words. Unlike a named tuple it costs one register to pass, its scalars can be assigned in
a kernel, and reading an array from it counts no references. Unlike a jitclass it needs no compiling to build.
"""

import array
import ctypes
import functools
import struct
import typing
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, NamedTuple, Self, dataclass_transform

import numpy as np
from numba import types
from numpy.typing import NDArray

from .record_types import ListType, RecordType, dtype_of

Vector = Annotated[NDArray[np.float64], types.float64[::1]]
Matrix = Annotated[NDArray[np.float64], types.float64[:, ::1]]
Readable = Annotated[NDArray[np.float64], types.Array(types.float64, 1, "C", readonly=True)]
Integers = Annotated[NDArray[np.int64], types.int64[::1]]
Int32s = Annotated[NDArray[np.int32], types.int32[::1]]
Bytes = Annotated[NDArray[np.uint8], types.uint8[::1]]
# Unsigned, so that numba emits no test for a negative index.
Shorts = Annotated[NDArray[np.uint16], types.uint16[::1]]
Indices = Annotated[NDArray[np.uint32], types.uint32[::1]]

# NumPy's binary interface puts an array's pointer first, after Python's own header.
_pointer_at, _HEADER = ctypes.c_ssize_t.from_address, object.__basicsize__


def numba_type(annotation: Any) -> Any:
    """The numba type that a kernel's or a record's annotation stands for."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Annotated:
        return arguments[1]
    if origin is list:
        return ListType(numba_type(arguments[0]))
    if isinstance(annotation, type) and issubclass(annotation, Record):
        return annotation._numba_type_
    return {int: types.int64, bool: types.boolean, float: types.float64, None: types.none}[annotation]


class _Field(NamedTuple):
    offset: int
    type: Any

    @property
    def is_scalar(self) -> bool:
        return not isinstance(self.type, RecordType | ListType | types.Array)

    @property
    def codes(self) -> str:
        """Of its words, in the struct module."""
        return "d" if self.type is types.float64 else "q" * (1 + getattr(self.type, "ndim", 0))


def address(numbers: NDArray[Any]) -> int:
    """As `numbers.ctypes.data`, in a tenth of the time."""
    if not isinstance(numbers, np.ndarray):
        raise TypeError(f"an array is needed, not {type(numbers).__name__}")
    return _pointer_at(id(numbers) + _HEADER).value


class _HeldList(list[Any]):
    """Keeps its table of addresses alive."""

    def __init__(self, records: list[Any], kind: type["Record"]) -> None:
        super().__init__(records)
        if not all(isinstance(record, kind) for record in records):
            raise TypeError(f"a list of {kind.__name__} is needed")
        self.record, self._table = kind, array.array("q", [len(records), *[one.record_address for one in records]])
        self.table_address = self._table.buffer_info()[0]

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
            assert vector.dtype == dtype_of(field.type.dtype) and vector.ndim == 1 and vector.flags.c_contiguous
            assert np.min(starts) >= 0 and np.max(ends) <= len(vector)
            columns += [address(vector) + vector.itemsize * np.asarray(starts), ends - starts]
        self._words = np.ascontiguousarray(np.column_stack(np.broadcast_arrays(*columns)), np.int64)
        count = len(self._words)
        self._table = np.append(count, address(self._words) + self._words.strides[0] * np.arange(count))
        self.table_address = address(self._table)

    def __len__(self) -> int:
        return len(self._words)

    def lengths(self, name: str) -> NDArray[np.int64]:
        return self._words[:, self.record.record_fields[name].offset + 1]


def _source_for(name: str, kind: Any, names: dict[str, Any]) -> tuple[str, str]:
    """Python's statements that check and hold a field's value, and the expression for its words."""
    if isinstance(kind, types.Array):
        names[f"_kind_{name}"] = dtype_of(kind.dtype)
        test = f"_is({name}, _ndarray) and {name}.dtype == _kind_{name} and {name}.ndim == {kind.ndim}"
        test, words = (
            f"{test} and {name}.flags.c_contiguous",
            f"_pointer_at(_id({name}) + {_HEADER}).value, *{name}.shape",
        )
    elif isinstance(kind, ListType):
        names[f"_kind_{name}"] = kind.item.record
        test = f"({name} := _HeldList({name}, _kind_{name}) if _is({name}, _list) else {name}).record is _kind_{name}"
        words = f"{name}.table_address"
    elif isinstance(kind, RecordType):
        names[f"_kind_{name}"], test, words = kind.record, f"_is({name}, _kind_{name})", f"{name}.record_address"
    else:
        return "", name
    return f" if not ({test}): _refuse(self, {name!r})\n _held[{name!r}] = {name}\n", words


def _refuse(record: "Record", name: str) -> None:
    raise TypeError(f"{type(record).__name__}.{name} must be {record.record_fields[name].type}")


def _defined(source: str, names: dict[str, Any]) -> Callable[..., None]:
    """Written out for each class, as dataclasses does: a loop over the fields would be a third of a small solve."""
    names |= {"_is": isinstance, "_id": id, "_list": list, "_ndarray": np.ndarray, "_array": array.array}
    exec(f"def function{source}", globals() | names, names)
    return names["function"]


def _constructor(record: type["Record"]) -> Callable[..., None]:
    fields = record.record_fields
    # A spare cache line keeps two threads' records apart.
    names = {"_pack": struct.Struct("".join(field.codes for field in fields.values()) + "64x").pack}
    checks, words = zip(
        ("", ""), *(_source_for(name, field.type, names) for name, field in fields.items()), strict=True
    )
    function = _defined(
        f"({', '.join(['self', '*', *fields] if fields else ['self'])}):\n _held = self.__dict__\n{''.join(checks)}"
        f" _held['_words'] = _words = _array('q', _pack({', '.join(words[1:])}))\n"
        " _held['record_address'] = _words.buffer_info()[0]",
        names,
    )
    function.__kwdefaults__, function.__qualname__ = record.record_defaults, record.__name__
    return function


class _Reference:
    """Without a `__get__`, reading finds the value that the record holds."""

    def __init__(self, name: str, field: _Field) -> None:
        self._name, self._field = name, field

    @functools.cached_property
    def _assign(self) -> Callable[..., None]:
        names = {"_pack_into": struct.Struct(self._field.codes).pack_into}
        check, words = _source_for(self._name, self._field.type, names)
        place = f"self._words, {8 * self._field.offset}"
        return _defined(f"(self, {self._name}):\n _held = self.__dict__\n{check} _pack_into({place}, {words})", names)

    def __set__(self, record: "Record", value: Any) -> None:
        self._assign(record, value)


def _scalar(field: _Field) -> property:
    packer, offset = struct.Struct(field.codes), 8 * field.offset
    read, write = packer.unpack_from, packer.pack_into
    return property(lambda self: read(self._words, offset)[0], lambda self, value: write(self._words, offset, value))


@dataclass_transform(kw_only_default=True)
class Record:
    """Declare fields by annotation and set them by keyword. Only scalars have defaults."""

    record_fields: ClassVar[dict[str, _Field]] = {}
    record_defaults: ClassVar[dict[str, Any]] = {}
    _numba_type_: ClassVar[RecordType]

    def __init_subclass__(cls) -> None:
        cls.record_fields, cls.record_defaults = dict(cls.record_fields), dict(cls.record_defaults)
        cls._numba_type_ = RecordType(cls)
        for name, annotation in cls.__annotations__.items():
            offset = sum(len(field.codes) for field in cls.record_fields.values())
            cls.record_fields[name] = field = _Field(offset, numba_type(annotation))
            if name in vars(cls):
                cls.record_defaults[name] = vars(cls)[name]
            setattr(cls, name, _scalar(field) if field.is_scalar else _Reference(name, field))
        cls.__init__ = Record.__init__  # type: ignore[method-assign]

    def __init__(self, **values: Any) -> None:
        """The first record of a class makes the constructor for all."""
        self.record_address: int
        type(self).__init__ = constructor = _constructor(type(self))  # type: ignore[method-assign]
        constructor(self, **values)

    def __reduce__(self) -> Any:
        # Addresses mean nothing in a copy, so it is built again from the fields.
        return functools.partial(type(self), **{name: getattr(self, name) for name in self.record_fields}), ()

    def with_fields(self, **values: Any) -> Self:
        """A copy that shares all other fields."""
        return type(self)(**{name: getattr(self, name) for name in self.record_fields} | values)

    def set_scalars(self, values: dict[str, Any]) -> None:
        for name, value in values.items():
            if name not in self.record_fields:
                raise KeyError(name)
            setattr(self, name, value)

    def scalars(self) -> dict[str, float]:
        """The fields that are not references."""
        return {name: getattr(self, name) for name, field in self.record_fields.items() if field.is_scalar}
