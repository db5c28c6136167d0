"""Lines of the form `label index:value ...`."""

from ..compiler.jit import helper, kernel
from ..compiler.records import Bytes, Int32s, Integers, Matrix, Record, Vector
from .decimals import PLUS, digit_at, read_number

SOUND, MALFORMED, TOO_LARGE, UNSORTED = range(4)
_NEWLINE = ord("\n")
_HASH = ord("#")
_COLON = ord(":")
_SPACE = ord(" ")
_TAB = ord("\t")
_VERTICAL_TAB = ord("\v")
_FORM_FEED = ord("\f")
_QUERY = tuple(b"qid:")


class Lines(Record):
    """`text` ends in a newline. There must be room for a row for each line, and an entry for each
    colon.

    A number that `read_number` declines is NaN, and `starts` has its place in the text: entries
    first, then labels.
    """

    text: Bytes
    powers: Matrix
    largest_index: int
    labels: Vector
    lines: Integers
    ends: Integers
    indices: Int32s
    values: Vector
    starts: Int32s
    n_rows: int = 0
    line: int = 0


@helper
def _is_space(byte: int) -> bool:
    return (byte == _SPACE) | (byte == _TAB) | (byte == _VERTICAL_TAB) | (byte == _FORM_FEED)


@helper
def _past_space(text: Bytes, p: int) -> int:
    while _is_space(text[p]):
        p += 1
    return p


@helper
def _ends_token(byte: int) -> bool:
    return _is_space(byte) | (byte == _NEWLINE) | (byte == _HASH)


@helper
def _past_query(text: Bytes, p: int) -> int:
    """Skip a `qid:` token, which ranking data have after the label."""
    for k in range(len(_QUERY)):
        if text[p + k] != _QUERY[k]:
            return p
    while not _ends_token(text[p]):
        p += 1
    return _past_space(text, p)


@kernel
def parse_lines(op: Lines) -> int:
    """Returns SOUND, or the fault of the line whose number, from 0, it leaves in `line`."""
    text = op.text
    powers = op.powers
    indices = op.indices
    values = op.values
    starts = op.starts
    p = 0
    count = 0
    while p < text.size:
        p = _past_space(text, p)
        if not _ends_token(text[p]):
            starts[values.size + op.n_rows] = start = p
            op.labels[op.n_rows], p = read_number(text, p, powers)
            if p == start or not _ends_token(text[p]):
                return MALFORMED
            p = _past_query(text, _past_space(text, p))
            previous = -1
            while not _ends_token(text[p]):
                p += text[p] == PLUS
                index = 0
                start = p
                while digit_at(text, p) >= 0:
                    index = min(10 * index + digit_at(text, p), op.largest_index + 1)
                    p += 1
                if p == start or text[p] != _COLON:
                    return MALFORMED
                if index > op.largest_index or index <= previous:
                    return UNSORTED if index <= previous else TOO_LARGE
                indices[count] = previous = index
                starts[count] = start = p + 1
                values[count], p = read_number(text, start, powers)
                if p == start or not _ends_token(text[p]):
                    return MALFORMED
                p = _past_space(text, p)
                count += 1
            op.lines[op.n_rows] = op.line
            op.ends[op.n_rows] = count
            op.n_rows += 1
        while text[p] != _NEWLINE:
            p += 1
        p += 1
        op.line += 1
    return SOUND
