"""Records: named groups of arrays and scalars that Python and the kernels share by reference.

A record is a row of 64-bit words. Unlike a named tuple it costs one register to pass, its scalars
can be assigned in a kernel, and reading an array from it counts no references. Unlike a jitclass it
needs no compiling to build.
"""

import dataclasses
import functools
import typing
from typing import Annotated, Any, ClassVar, Self, dataclass_transform

import numpy as np
from numba import types
from numpy.typing import NDArray

from .record_fields import Field, Reference, constructor_of, own_vector, scalar
from .record_types import ListType, RecordType

Vector = Annotated[NDArray[np.float64], types.float64[::1]]
Matrix = Annotated[NDArray[np.float64], types.float64[:, ::1]]
Readable = Annotated[NDArray[np.float64], types.Array(types.float64, 1, "C", readonly=True)]
ReadableMatrix = Annotated[NDArray[np.float64], types.Array(types.float64, 2, "C", readonly=True)]
Integers = Annotated[NDArray[np.int64], types.int64[::1]]
Int32s = Annotated[NDArray[np.int32], types.int32[::1]]
Bytes = Annotated[NDArray[np.uint8], types.uint8[::1]]
# Unsigned, so that numba emits no test for a negative index.
Shorts = Annotated[NDArray[np.uint16], types.uint16[::1]]
Indices = Annotated[NDArray[np.uint32], types.uint32[::1]]

ZEROS: Any = object()
"""The default that makes a vector a `SizedRecord`'s own."""


def numba_type(annotation: Any) -> Any:
    """The numba type that a kernel's or a record's annotation stands for."""
    origin = typing.get_origin(annotation)
    arguments = typing.get_args(annotation)
    if origin is Annotated:
        return arguments[1]
    if origin is tuple:
        return types.UniTuple(numba_type(arguments[0]), len(arguments))
    if origin is list:
        return ListType(numba_type(arguments[0]))
    if isinstance(annotation, type) and issubclass(annotation, Record):
        return annotation._numba_type_
    return {int: types.int64, bool: types.boolean, float: types.float64, None: types.none}[
        annotation
    ]


@dataclass_transform(kw_only_default=True)
class Record:
    """Declare fields by annotation and set them by keyword. Only scalars have defaults."""

    record_fields: ClassVar[dict[str, Field]] = {}
    record_defaults: ClassVar[dict[str, Any]] = {}
    _numba_type_: ClassVar[RecordType]

    def __init_subclass__(cls) -> None:
        cls.record_fields = dict(cls.record_fields)
        cls.record_defaults = dict(cls.record_defaults)
        cls._numba_type_ = RecordType(cls)
        for name, annotation in cls.__annotations__.items():
            if not isinstance(annotation, dataclasses.InitVar):
                cls._add_field(name, numba_type(annotation))
        cls.__init__ = Record.__init__  # type: ignore[method-assign]

    @classmethod
    def _add_field(cls, name: str, kind: Any) -> None:
        earlier = cls.record_fields.values()
        offset = sum(len(field.codes) for field in earlier)
        if vars(cls).get(name) is ZEROS:
            row = sum(field.row is not None for field in earlier)
            cls.record_fields[name] = field = Field(offset, kind, row)
            setattr(cls, name, own_vector(field))
            return
        cls.record_fields[name] = field = Field(offset, kind)
        if name in vars(cls):
            cls.record_defaults[name] = vars(cls)[name]
        setattr(cls, name, scalar(field) if field.is_scalar else Reference(name, field))

    def __init__(self, **values: Any) -> None:
        """The first record of a class makes the constructor for all."""
        self.record_address: int
        type(self).__init__ = constructor = constructor_of(type(self))  # type: ignore[method-assign]
        constructor(self, **values)

    def __reduce__(self) -> Any:
        # Addresses mean nothing in a copy, so it is built again from the fields.
        return functools.partial(
            type(self), **{name: getattr(self, name) for name in self.record_fields}
        ), ()

    def with_fields(self, **values: Any) -> Self:
        """A copy that shares all other fields."""
        return type(self)(**{name: getattr(self, name) for name in self.record_fields} | values)

    @classmethod
    def references(cls) -> set[str]:
        """The names of the fields that are no scalars."""
        return {name for name, field in cls.record_fields.items() if not field.is_scalar}

    def set_scalars(self, values: dict[str, Any]) -> None:
        for name, value in values.items():
            if name not in self.record_fields:
                raise KeyError(name)
            setattr(self, name, value)

    def scalars(self) -> dict[str, float]:
        """The fields that are not references."""
        return {
            name: getattr(self, name)
            for name, field in self.record_fields.items()
            if field.is_scalar
        }


class SizedRecord(Record):
    """Makes the vectors whose default is `ZEROS` itself, in one block, and cannot be copied.

    They cannot be given or replaced, so they need no checks, and have no array until one is read.
    """

    n_entries: dataclasses.InitVar[int]
