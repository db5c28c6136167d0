"""The one place where a file's bytes are unpacked and decoded."""

import bz2
import codecs
import gzip
import itertools
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from .._base.limits import memory_limit
from .archive import FilePath

# Real data packs 5 to 50 times. Past this size, a file that has expanded this many times is
# refused.
FREE_EXPANSION_BYTES = 128 * 2**20
MAX_EXPANSION = 200
BLOCK_BYTES = 2**22
MAX_LINE_BYTES = 2**25
_LINE_END = b"\n"
_PACKED_SUFFIXES = (".bz2", ".gz", ".xz", ".zip")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = {"\ufeff": "", "\u200b": "", "\u00a0": " ", "\u202f": " ", "\u2212": "-"}


def suffix(path: FilePath) -> str:
    """The extension in lower case, under any that marks compression."""
    name = Path(Path(path).name.lower())
    return Path(name.stem).suffix if name.suffix in _PACKED_SUFFIXES else name.suffix


def _only_member(file: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(file)
    names = [
        name
        for name in archive.namelist()
        if not name.endswith("/") and not name.startswith("__MACOSX")
    ]
    if len(names) != 1:
        raise zipfile.BadZipFile(f"it holds {len(names)} files, not one")
    return archive.open(names[0])


_UNPACKERS: dict[bytes, Callable[[Any], Any]] = {
    b"BZh": bz2.open,
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    b"PK\x03\x04": _only_member,
}


def _unpacked(path: FilePath) -> Iterator[bytes]:
    most = memory_limit() // 4
    size = 0
    too_large = ValueError(
        f"{path} is too large: the limit is a quarter of memory, {most / 2**30:.1f} GiB;"
        " split it into a file for each agent, and set scratch (--scratch)"
    )
    with open(path, "rb") as file:
        start = file.peek(6)
        unpack = next(
            (opener for magic, opener in _UNPACKERS.items() if start.startswith(magic)), None
        )
        if Path(path).stat().st_size > most:
            raise too_large
        try:
            source = file if unpack is None else unpack(file)
            while block := source.read(BLOCK_BYTES):
                if (size := size + len(block)) > most:
                    raise too_large
                if unpack and size > max(FREE_EXPANSION_BYTES, MAX_EXPANSION * file.tell()):
                    raise ValueError(
                        f"{path} expands over {MAX_EXPANSION} times, which is the limit; unpack it"
                        " yourself"
                    )
                yield block
        except (
            OSError,
            EOFError,
            RuntimeError,
            lzma.LZMAError,
            zlib.error,
            zipfile.BadZipFile,
        ) as error:
            raise ValueError(f"{path} is truncated or cannot be unpacked: {error}") from None


def read_bytes(path: FilePath) -> bytes:
    return b"".join(_unpacked(path))


def _marked_encoding(data: bytes) -> str | None:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    head = data[:200]
    for parity, name in enumerate(("utf-16-be", "utf-16-le")):
        # In UTF-16, every other byte of digits and Latin letters is 0, and few of the rest are.
        has_many_zeros = head[parity::2].count(0) > len(head) // 4
        others_have_few = head[1 - parity :: 2].count(0) <= len(head) // 16
        if has_many_zeros and others_have_few:
            return name
    return None


class Block(NamedTuple):
    """Whole lines in UTF-8, with plain line ends, spaces and minus signs."""

    data: bytes
    first_line: int


class Text:
    """A text file, which is read once, a block at a time. `head` is its first block."""

    def __init__(
        self, path: FilePath, encoding: str | None = None, content: bytes | None = None
    ) -> None:
        self._path = path
        self._line = 1
        self.guessed = False
        """Whether the file is in a legacy code page, which cannot be told from its bytes."""
        self._rest = self._blocks(
            self._transcoded(_unpacked(path) if content is None else iter([content]), encoding)
        )
        self._first = next(self._rest, Block(b"", 1))
        self.head = self._first.data.decode()

    def __iter__(self) -> Iterator[Block]:
        return itertools.chain([self._first], self._rest)

    def whole(self) -> str:
        return "".join(block.data.decode() for block in self)

    def _fault(self, before: bytes, cause: str) -> ValueError:
        return ValueError(f"{self._path}, line {self._line + before.count(_LINE_END)}: {cause}")

    def _transcoded(self, pieces: Iterator[bytes], encoding: str | None) -> Iterator[bytes]:
        first = next(pieces, b"")
        if (known := _marked_encoding(first) or encoding) is None:
            yield from itertools.chain([first], pieces)
            return
        try:
            # This refuses codecs that are not for text.
            b" ".decode(known, "ignore")
            decoder = codecs.getincrementaldecoder(known)()
            for piece in itertools.chain([first], pieces, [b""]):
                yield decoder.decode(piece, final=not piece).encode()
        except LookupError:
            raise ValueError(f"unknown encoding {encoding!r}") from None
        except UnicodeDecodeError as error:
            before = error.object[: error.start].decode(error.encoding, "replace").encode()
            raise self._fault(before, f"not valid {known}: {error.reason}") from None

    def _cleaned(self, data: bytes) -> Block:
        if not data.isascii():
            try:
                content = data.decode()
            except UnicodeDecodeError:
                # Digits and separators are the same in every code page, so only names rest on this
                # guess.
                content = data.decode("cp1252", "replace")
                self.guessed = True
            for typeset, plain in _TYPOGRAPHY.items():
                content = content.replace(typeset, plain)
            data = content.encode()
        if b"\r" in data:
            data = data.replace(b"\r\n", _LINE_END).replace(b"\r", _LINE_END)
        if b"\0" in data:
            raise self._fault(
                data[: data.index(b"\0")], "this is not a text file, as it has NUL bytes"
            )
        block = Block(data, self._line)
        self._line += int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(_LINE_END)))
        return block

    def _blocks(self, pieces: Iterator[bytes]) -> Iterator[Block]:
        waiting = b""
        for piece in pieces:
            waiting += piece
            # A final carriage return may be half of a line end.
            end = waiting.rfind(_LINE_END) + 1 or waiting.rfind(b"\r", 0, -1) + 1
            if end and len(waiting) >= BLOCK_BYTES:
                yield self._cleaned(waiting[:end])
                waiting = waiting[end:]
            elif len(waiting) > MAX_LINE_BYTES:
                raise self._fault(
                    b"", f"the line is longer than the limit of {MAX_LINE_BYTES // 2**20} MB"
                )
        if waiting:
            yield self._cleaned(waiting.rstrip(b"\x1a"))


def content_lines(content: str) -> list[tuple[int, str]]:
    """The numbered lines that hold more than space or a comment."""
    stripped = (line.partition("#")[0].strip() for line in content.split("\n"))
    return [(number, line) for number, line in enumerate(stripped, 1) if line]


def natural(name: object) -> str:
    """A key that sorts agent2 before agent10."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), str(name))
