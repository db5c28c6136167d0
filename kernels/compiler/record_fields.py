"""Records as Python sees them: how each field is checked, held and written into the words."""

import array
import ctypes
import functools
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from .record_types import ListType, RecordType, dtype_of

# NumPy's binary interface puts an array's pointer first, after Python's own header. So this has
# the pointer of an array at its `id`, counted in words.
_POINTERS = ctypes.cast(object.__basicsize__, ctypes.POINTER(ctypes.c_int64))


class Field(NamedTuple):
    offset: int
    type: Any
    row: int | None = None
    """For a vector that the record makes itself, its place among those."""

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
    return _POINTERS[id(numbers) >> 3]


class _HeldList(list[Any]):
    """Keeps its table of addresses alive."""

    def __init__(self, records: list[Any], kind: type) -> None:
        super().__init__(records)
        if not all(isinstance(record, kind) for record in records):
            raise TypeError(f"a list of {kind.__name__} is needed")
        self._table = array.array("q", [len(records), *[one.record_address for one in records]])
        self.table_address = self._table.buffer_info()[0]

    def __reduce__(self) -> Any:
        return list, (list(self),)


def _source_for(name: str, kind: Any, names: dict[str, Any]) -> tuple[str, str]:
    """Python's statement that checks a field's value, and the expression for its words."""
    if isinstance(kind, types.Array):
        names[f"_kind_{name}"] = dtype_of(kind.dtype)
        test = (
            f"_is({name}, _ndarray) and {name}.dtype == _kind_{name} and {name}.ndim == {kind.ndim}"
        )
        test += f" and {name}.flags.c_contiguous"
        words = f"_POINTERS[_id({name}) >> 3], _len({name})" + f", {name}.shape[1]" * (
            kind.ndim - 1
        )
    elif isinstance(kind, ListType):
        names[f"_kind_{name}"] = kind.item.record
        test = f"({name} := _HeldList({name}, _kind_{name})).table_address"
        words = f"{name}.table_address"
    elif isinstance(kind, RecordType):
        names[f"_kind_{name}"] = kind.record
        test = f"_is({name}, _kind_{name})"
        words = f"{name}.record_address"
    else:
        return "", name
    return f" if not ({test}): _refuse(self, {name!r})\n", words


def _refuse(record: Any, name: str) -> None:
    raise TypeError(f"{type(record).__name__}.{name} must be {record.record_fields[name].type}")


def _defined(source: str, names: dict[str, Any]) -> Callable[..., None]:
    """Written out for each class, as dataclasses does: a loop over the fields would slow small
    solves by a sixth.
    """
    names |= {
        "_is": isinstance,
        "_id": id,
        "_len": len,
        "_ndarray": np.ndarray,
        "_array": array.array,
        "_zeros": np.zeros,
    }
    exec(f"def function{source}", globals() | names, names)
    return names["function"]


def constructor_of(record: Any) -> Callable[..., None]:
    fields = record.record_fields
    # A spare cache line keeps two threads' records apart.
    names = {"_pack": struct.Struct("".join(field.codes for field in fields.values()) + "64x").pack}
    parameters = []
    statements = []
    words = []
    held = ["'_words': _words", "'record_address': _words.buffer_info()[0]"]
    for name, field in fields.items():
        if field.row is not None:
            words.append(f"_first + {8 * field.row} * n_entries, n_entries")
            continue
        check, own_words = _source_for(name, field.type, names)
        parameters.append(name)
        statements.append(check)
        words.append(own_words)
        if not field.is_scalar:
            held.append(f"{name!r}: {name}")
    if n_own := len(fields) - len(parameters):
        parameters.append("n_entries")
        statements.append(f" _own = _zeros(({n_own}, n_entries))\n")
        statements.append(" _first = _POINTERS[_id(_own) >> 3]\n")
        held.append("'_own': _own")
    function = _defined(
        f"({', '.join(['self', '*', *parameters] if fields else ['self'])}):\n{''.join(statements)}"
        f" _words = _array('q', _pack({', '.join(words)}))\n"
        f" self.__dict__ = {{{', '.join(held)}}}",
        names,
    )
    function.__kwdefaults__ = record.record_defaults
    function.__qualname__ = record.__name__
    return function


class Reference:
    """Without a `__get__`, reading finds the value that the record holds."""

    def __init__(self, name: str, field: Field) -> None:
        self._name = name
        self._field = field

    @functools.cached_property
    def _assign(self) -> Callable[..., None]:
        names = {"_pack_into": struct.Struct(self._field.codes).pack_into}
        check, words = _source_for(self._name, self._field.type, names)
        place = f"self._words, {8 * self._field.offset}"
        holding = f"self.__dict__[{self._name!r}] = {self._name}"
        return _defined(
            f"(self, {self._name}):\n{check} {holding}\n _pack_into({place}, {words})", names
        )

    def __set__(self, record: Any, value: Any) -> None:
        self._assign(record, value)


def own_vector(field: Field) -> property:
    return property(lambda self: self._own[field.row])


def scalar(field: Field) -> property:
    packer = struct.Struct(field.codes)
    offset = 8 * field.offset
    read = packer.unpack_from
    write = packer.pack_into
    return property(
        lambda self: read(self._words, offset)[0],
        lambda self, value: write(self._words, offset, value),
    )
