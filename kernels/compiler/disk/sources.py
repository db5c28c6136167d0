"""A digest of the code that a module of kernels rests on.

The code is read through the modules' own loaders, so it is found in a folder, in a zip file, and in
a frozen application that ships bytecode alone.
"""

import collections
import dis
import functools
import hashlib
import importlib.util
import marshal
from collections.abc import Iterator
from importlib.machinery import ModuleSpec
from types import CodeType
from typing import Any

_PACKAGE = __name__.partition(".")[0]


class UnreadableCode(RuntimeError):
    """A module's loader does not show its code, so an upgrade could not be noticed."""


def _spec_of(module: str) -> ModuleSpec | None:
    """Return the spec of one of this package's modules, or None for any other name."""
    if module.partition(".")[0] != _PACKAGE:
        return None
    try:
        return importlib.util.find_spec(module)
    except ModuleNotFoundError:
        # The name is that of something within a module.
        return None


def _imports(code: CodeType, package: str) -> Iterator[str]:
    """Yield every name that might be an imported module, also those within functions."""
    if dis.opmap["IMPORT_NAME"] in code.co_code[::2]:
        # An import takes its level and its list of names from the two instructions before it.
        operands: collections.deque[Any] = collections.deque(maxlen=2)
        for instruction in dis.get_instructions(code):
            if instruction.opname == "IMPORT_NAME":
                level, names = operands
                base = importlib.util.resolve_name("." * level + instruction.argval, package)
                yield base
                spec = _spec_of(base)
                if spec is not None and spec.submodule_search_locations is not None:
                    yield from (f"{base}.{name}" for name in names or ())
            elif instruction.opname != "EXTENDED_ARG":
                operands.append(instruction.argval)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _imports(constant, package)


@functools.cache
def read_module(module: str) -> tuple[bytes, frozenset[str]]:
    """Return the module's source, or else its bytecode, and the names that it imports.

    Its own package counts as imported. A module of another package gives nothing.
    """
    spec = _spec_of(module)
    if spec is None:
        return b"", frozenset()
    loader: Any = spec.loader
    code = loader.get_code(module) if hasattr(loader, "get_code") else None
    if code is None:
        raise UnreadableCode(module)
    source = loader.get_source(module) if hasattr(loader, "get_source") else None
    # Version 2 of the format has no back references, which would depend on reference counts.
    content = marshal.dumps(code, 2) if source is None else source.encode()
    return content, frozenset({module.rpartition(".")[0], *_imports(code, spec.parent or "")})


@functools.cache
def source_digest(module: str) -> str:
    """Hash one module of this package and all the others that it imports, directly or not."""
    found = {module}
    waiting = [module]
    while waiting:
        new = read_module(waiting.pop())[1] - found
        found |= new
        waiting += new
    return hashlib.sha256(b"".join(read_module(name)[0] for name in sorted(found))).hexdigest()[:16]
