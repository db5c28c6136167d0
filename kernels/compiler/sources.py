"""The source files that a module of kernels rests on, found from its import statements in whatever
form.
"""

import ast
import functools
import hashlib
import importlib.util
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_FOLDER, _PACKAGE = Path(__file__).parent.parent, __name__.partition(".")[0]


def _file_of(module: str) -> Path | None:
    package, *parts = module.split(".")
    stem = _FOLDER.joinpath(*parts)
    files = (stem / "__init__.py", stem.with_suffix(".py")) if package == _PACKAGE else ()
    return next((file for file in files if file.is_file()), None)


def _imports(node: Any, package: str) -> Iterator[str]:
    """Every name that might be an imported module. Only statements are searched, which saves most
    of the time.
    """
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
        yield base
        if (file := _file_of(base)) and file.stem == "__init__":
            yield from (f"{base}.{alias.name}" for alias in node.names)
    for block in ("body", "orelse", "finalbody", "handlers", "cases"):
        for child in getattr(node, block, ()):
            yield from _imports(child, package)


@functools.cache
def read_module(module: str) -> tuple[bytes, frozenset[str]]:
    """The module's source and what it imports, its own package included. Nothing, if it is not
    ours.
    """
    if (file := _file_of(module)) is None:
        return b"", frozenset()
    source, parent = file.read_bytes(), module.rpartition(".")[0]
    return source, frozenset(
        {parent, *_imports(ast.parse(source), module if file.stem == "__init__" else parent)}
    )


@functools.cache
def source_digest(module: str) -> str:
    """A hash of one module of this package and of all the others that it imports,
    directly or not.
    """
    found, waiting = {module}, [module]
    while waiting:
        new = read_module(waiting.pop())[1] - found
        found |= new
        waiting += new
    return hashlib.sha256(b"".join(read_module(name)[0] for name in sorted(found))).hexdigest()[:16]
