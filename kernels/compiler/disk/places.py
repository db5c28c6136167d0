"""The folders in which compiled kernels are sought, and the one in which new ones are kept."""

import functools
import os
import sys
import tempfile
import zlib
from pathlib import Path
from typing import NamedTuple

import llvmlite
import numba
from numba.core import codegen, registry
from numba.misc.appdirs import AppDirs

_PACKAGE = __name__.partition(".")[0]
_PACKAGE_FOLDER = Path(__file__).parents[2]
SHIPPED = _PACKAGE_FOLDER / "shipped"
"""A compiled wheel has a folder here for each of its targets."""
_V2 = {"cx16", "popcnt", "sahf", "sse3", "ssse3", "sse4.1", "sse4.2"}
_V3 = _V2 | {"avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave"}
_V4 = _V3 | {"avx512f", "avx512bw", "avx512cd", "avx512dq", "avx512vl"}
TARGETS = {"x86-64-v4": _V4, "x86-64-v3": _V3}
"""The instructions that each needs, with the best first."""
NO_SHIPPED = "DIPGM_NO_SHIPPED"


class Place(NamedTuple):
    folder: Path
    mark: str
    """That of the files in it which suit this process."""


def settings_for(target: str) -> dict[str, str]:
    """Return the environment in which numba compiles for a target."""
    features = ",".join(f"+{name}" for name in sorted(TARGETS[target]))
    return {"NUMBA_CPU_NAME": target, "NUMBA_CPU_FEATURES": features}


def _own_target() -> tuple[str, str, str]:
    """Return the triple, the processor and the features for which numba compiles here."""
    return registry.cpu_target.target_context.codegen().magic_tuple()


def _mark(triple: str, processor: str, features: str) -> str:
    """Stand for all that machine code rests on, besides its source."""
    versions = numba.__version__, llvmlite.__version__
    facts = (*versions, bool(numba.config.BOUNDSCHECK), triple, processor, features)
    return f"{sys.implementation.cache_tag}.{zlib.crc32(repr(facts).encode()):08x}"


def _switched_on(features: str) -> set[str]:
    return {name[1:] for name in features.split(",") if name.startswith("+")}


@functools.cache
def shipped_place() -> Place | None:
    """Return the best shipped code that the processor runs, and that numba's settings allow."""
    if os.environ.get(NO_SHIPPED) or not SHIPPED.is_dir():
        return None
    triple, _, features = _own_target()
    usable = _switched_on(features) & _switched_on(codegen.get_host_cpu_features())
    for target, needed in TARGETS.items():
        mark = _mark(triple, *settings_for(target).values())
        if needed <= usable and any((SHIPPED / target).glob(f"*-{mark}.*")):
            return Place(SHIPPED / target, mark)
    return None


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _usual_folders() -> list[Path]:
    of_user = Path(AppDirs(appname="numba", appauthor=False).user_cache_dir) / _PACKAGE
    # In a zip file, or in a frozen application, the package has no folder of its own.
    has_folder = (_PACKAGE_FOLDER / "__init__.py").is_file()
    return [_PACKAGE_FOLDER / "__pycache__", of_user] if has_folder else [of_user]


def _named_folders() -> list[Path]:
    return [Path(numba.config.CACHE_DIR).absolute() / _PACKAGE] if numba.config.CACHE_DIR else []


@functools.cache
def writable_place() -> Place | None:
    folder = next(filter(_is_writable, _named_folders() + _usual_folders()), None)
    return None if folder is None else Place(folder, _mark(*_own_target()))


@functools.cache
def readable_places() -> list[Place]:
    """Return them in the order of trying.

    To name a folder sets the usual ones aside, unless they are read-only, as in an image.
    """
    named = _named_folders()
    is_named_usable = bool(named) and _is_writable(named[0])
    usual = [one for one in _usual_folders() if not (is_named_usable and os.access(one, os.W_OK))]
    mark = _mark(*_own_target())
    shipped = shipped_place()
    return [*([shipped] if shipped else []), *(Place(folder, mark) for folder in named + usual)]


def is_packages_own(folder: Path) -> bool:
    """Whether no other installation can keep its kernels there."""
    return folder.parent == _PACKAGE_FOLDER
