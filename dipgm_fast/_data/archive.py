"""The container of all that the package stores: an .npz file with a JSON header, never a pickle."""

import contextlib
import errno
import io
import json
import math
import os
import re
import stat
import sys
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._base.checks import Array
from .._base.limits import require_memory
from .temporaries import temporary_beside

FilePath = str | os.PathLike[str]
# Symbolic links may form a loop, so only this many are followed.
_MOST_LINKS = 8


def _stream_of(path: FilePath) -> int | None:
    """Return the descriptor that a name such as /dev/stdout stands for, or None for
    a plain file.
    """
    name = os.path.abspath(path)
    for _ in range(_MOST_LINKS):
        if found := re.fullmatch(r"/dev/std(out|err)|/(?:dev|proc/(?:self|\d+))/fd/(\d+)", name):
            return {"out": 1, "err": 2}.get(found[1]) or int(found[2])
        if not os.path.islink(name):
            break
        name = os.path.abspath(os.path.join(os.path.dirname(name), os.readlink(name)))
    return None


def _refuse_read_only(target: Path) -> None:
    """Refuse a read-only file, which a rename would replace all the same."""
    if target.is_file() and not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
        raise PermissionError(errno.EACCES, "it is read-only", str(target))


def require_writable(name: str, path: FilePath) -> None:
    """Fail now, not after a long run. Leaves any existing file as it is."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise ValueError(f"{name}: cannot write {path}: it is a folder")
    try:
        if _stream_of(path) is None and (not target.exists() or target.is_file()):
            _refuse_read_only(target)
            with temporary_beside(target, 0o600) as probe:
                probe.unlink()
    except OSError as error:
        raise ValueError(f"{name}: cannot write {path}: {error.strerror}") from None


def _sync_folder(folder: Path) -> None:
    """Makes a rename last through a power cut. Not every system can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[IO[bytes]]:
    """Give a file that takes the place and the permissions of `path` once it is
    whole and on disk.
    """
    target = Path(os.path.realpath(path))
    stream = _stream_of(path)
    if stream is not None or (target.exists() and not target.is_file()):
        # A stream, a device or a pipe is written to, never replaced, and cannot be sought in.
        buffer = io.BytesIO()
        yield buffer
        sys.stdout.flush()
        with open(target if stream is None else os.dup(stream), "wb") as file:
            file.write(buffer.getbuffer())
        return
    _refuse_read_only(target)
    old = target.stat() if target.exists() else None
    with temporary_beside(target, 0o600 if old else 0o666) as temporary:
        with open(temporary, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            with contextlib.suppress(OSError, AttributeError):
                os.chown(temporary, old.st_uid, old.st_gid)
            os.chmod(temporary, stat.S_IMODE(old.st_mode))
        os.replace(temporary, target)
    _sync_folder(target.parent)


def write(
    path: FilePath, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    text = json.dumps({"format": f"dipgm-fast {kind}", "version": version, **header})
    with replacing(path) as file:
        np.savez(file, header=np.array(text), **arrays)


def read_npz(path: FilePath) -> dict[str, Array]:
    """Return all arrays of an .npz file. A damaged, pickled or too large one raises ValueError."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                require_memory(
                    2 * sum(entry.file_size for entry in archive.infolist()), "unpacking it"
                )
                return {
                    name.removesuffix(".npy"): np.lib.format.read_array(
                        archive.open(name), allow_pickle=False
                    )
                    for name in archive.namelist()
                }
        except Exception as error:
            # Damage surfaces from zipfile, zlib and NumPy's header parser in many forms.
            raise ValueError(
                f"{path} is truncated, damaged or not a plain .npz archive: {error}"
            ) from None


def checked_header(
    path: FilePath, text: str | bytes, kind: str, newest_version: int
) -> dict[str, Any]:
    try:
        header = json.loads(text)
        found = header["format"]
        version = int(header["version"])
    except (KeyError, TypeError, ValueError, RecursionError, OverflowError):
        raise ValueError(f"{path} is not a dipgm-fast {kind}") from None
    if found != f"dipgm-fast {kind}":
        raise ValueError(f"{path} is a {found}, not a {kind}")
    if version > newest_version:
        raise ValueError(
            f"{path} is a {kind} of format version {version}; upgrade dipgm-fast to open it"
        )
    return header


def read(path: FilePath, kind: str, newest_version: int) -> tuple[dict[str, Any], dict[str, Array]]:
    arrays = read_npz(path)
    return checked_header(path, str(arrays.pop("header", "")), kind, newest_version), arrays


def _strict(value: Any) -> Any:
    """Spell out infinity and NaN, for which JSON has no words."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_strict, value))
    return {"float": str(value)} if isinstance(value, float) and not math.isfinite(value) else value


def _loose(value: Any) -> Any:
    """Undo `_strict`."""
    if isinstance(value, dict):
        is_number = list(value) == ["float"] and value["float"] in ("inf", "-inf", "nan")
        if is_number:
            return float(value["float"])
        return {key: _loose(item) for key, item in value.items()}
    return list(map(_loose, value)) if isinstance(value, list) else value


def write_json(
    path: FilePath, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Write the same content as `write` does, as text."""
    listed = {
        name: {"type": array.dtype.str, "values": array.tolist()} for name, array in arrays.items()
    }
    whole = {"format": f"dipgm-fast {kind}", "version": version, **header, "arrays": listed}
    with replacing(path) as file:
        file.write(json.dumps(_strict(whole)).encode() + b"\n")


def read_json(
    path: FilePath, kind: str, newest_version: int
) -> tuple[dict[str, Any], dict[str, Array]]:
    header = checked_header(path, Path(path).read_bytes(), kind, newest_version)
    try:
        header = _loose(header)
        return header, {
            name: np.array(one["values"], one["type"]) for name, one in header.pop("arrays").items()
        }
    except (
        KeyError,
        TypeError,
        ValueError,
        AttributeError,
        RecursionError,
        OverflowError,
    ) as error:
        raise ValueError(f"{path} is a damaged {kind}: {error}") from None
