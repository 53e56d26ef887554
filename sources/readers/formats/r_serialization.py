"""`unserialize` turns the bytes of R's rds and RData files into objects.

It follows versions 2 and 3 of the format, as "R Internals" and R's serialize.c set them out. Vectors and lists are
read, and everything else is only stepped over. The rdata package would not do: it stops at objects that a sound file
may hold beside the data, such as raw vectors, and misreads some of R's compact vectors.
"""

import io
import struct
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from rtbmi.methods.numerics.progress import Work
from rtbmi.schemas import limits
from rtbmi.sources.cells.encoding import WESTERN

# These are the types of R's objects, which the lowest byte of an object's flags gives.
SYMBOL, PAIRLIST, CLOSURE, ENVIRONMENT, PROMISE, CALL, SPECIAL, BUILTIN, STRING, LOGICAL = range(1, 11)
INTEGER, DOUBLE, COMPLEX, CHARACTER, DOTS = range(13, 18)
LIST, EXPRESSION, BYTECODE, POINTER, WEAK_REFERENCE, RAW, S4 = range(19, 26)
COMPACT, ATTRIBUTED_PAIRLIST, ATTRIBUTED_CALL, CODE_REFERENCE, CODE_DEFINITION = 238, 239, 240, 243, 244
NULL, REFERENCE = 254, 255
PAIRS = (PAIRLIST, CLOSURE, PROMISE, CALL, DOTS)
CONSTANTS = (241, 242, 250, 251, 252, 253, NULL)  # such as the global environment
PACKAGES = (247, 248, 249)  # stored only by name

# A string is stored as 4 bytes of flags, 4 of length, and then its bytes.
IS_BYTES, IS_LATIN1, IS_UTF8, IS_ASCII = 1 << 13, 1 << 14, 1 << 15, 1 << 18
USUAL_FLAGS = [STRING | mark for mark in (0, IS_BYTES, IS_LATIN1, IS_UTF8, IS_ASCII)]
HEAD = 8  # bytes
NA_LENGTH = -1


def _decoded(content: bytes | None, flags: int) -> str | bytes | None:
    """Return the string as text, or as bytes if it is in the encoding of the R session that saved it."""
    if content is None or not (content.isascii() or flags & (IS_LATIN1 | IS_UTF8)):
        return content
    try:
        return content.decode(WESTERN if flags & IS_LATIN1 else "utf-8")
    except UnicodeError:  # the mark was wrong
        return content


def _leading_strings(content: memoryview, most: int) -> tuple[NDArray[np.object_], int]:
    """Return some of the big-endian strings with which the content starts, perhaps none, and their size in bytes.

    Starts are guessed from bytes that look like flags, and are believed only as far as each string ends at the next.
    """
    if len(content) < HEAD:
        return np.empty(0, object), 0
    integer_at = np.ndarray(len(content) - 3, ">i4", content, strides=1)
    starts = np.flatnonzero(np.frombuffer(content, np.uint8)[3:-4] == STRING)
    starts = starts[np.isin(integer_at[starts], USUAL_FLAGS, kind="sort")]
    starts = starts[np.diff(starts, prepend=-HEAD) >= HEAD][:most]  # a length of 9 looks like flags too
    lengths = integer_at[starts + 4]
    bounds = np.append(0, starts + HEAD + lengths.clip(0))
    is_sound = (starts == bounds[:-1]) & (bounds[1:] <= len(content)) & (lengths >= NA_LENGTH)
    count = len(starts) if is_sound.all() else int(is_sound.argmin())
    bounds = bounds[: count + 1].astype(np.int32)

    stored = pa.Array.from_buffers(pa.binary(), count, [None, pa.py_buffer(bounds), pa.py_buffer(content)])
    coded = stored.dictionary_encode()
    distinct = [
        None if each[4] == 0xFF else _decoded(each[HEAD:], int.from_bytes(each[:4]))  # only NA has a negative length
        for each in coded.dictionary.to_pylist()
    ]
    return np.array(distinct, object)[coded.indices.to_numpy()], int(bounds[-1])


HAS_ATTRIBUTES, HAS_TAG = 1 << 9, 1 << 10
NA_INTEGER = -(2**31)
MANY = 100  # strings; fewer are read more quickly one by one
WINDOW = 1 << 20  # bytes in which strings are looked for at once


@dataclass
class RObject:
    """An object's `values` are an array of numbers or strings, a list of objects, or pairs of a name and an object.

    A string is None if it is NA, and bytes if it is in the encoding of the R session that saved it.
    """

    type: int
    values: Any = ()
    attributes: dict[str, "RObject"] = field(default_factory=dict)

    def attribute(self, name: str) -> list[Any]:
        return list(self.attributes[name].values) if name in self.attributes else []

    @property
    def classes(self) -> list[str]:
        return self.attribute("class")


class _Reader:
    def __init__(self, content: bytes, work: Work) -> None:
        self.content, self.work, self.references = memoryview(content), work, list[RObject]()
        self.stream = stream = io.BytesIO(content)
        if content.startswith(b"RD"):
            stream.readline(6)
        style = stream.readline(3).strip()
        if style not in (b"A", b"B", b"X"):
            raise ValueError("it is not an R file")
        self.is_ascii = style == b"A"
        self.byte_order = "<" if style == b"B" else ">"

    def report(self) -> None:
        self.work.advance(self.stream.tell() - self.work.done)

    def take(self, size: int) -> bytes:
        content = self.stream.read(size)
        if len(content) != size:
            raise EOFError("it is cut short")
        return content

    def word(self) -> bytes:
        self.report()
        line = self.stream.readline()
        if not line.endswith(b"\n"):
            raise EOFError("it is cut short")
        return line.rstrip(b"\r\n")

    def integer(self) -> int:
        if self.is_ascii:
            word = self.word()
            return NA_INTEGER if word == b"NA" else int(word)
        return int(struct.unpack(f"{self.byte_order}i", self.take(4))[0])

    def integers(self, count: int) -> NDArray[np.int32]:
        if self.is_ascii:
            return np.array([self.integer() for _ in range(count)], np.int32)
        return np.frombuffer(self.take(4 * count), f"{self.byte_order}i4").astype(np.int32)

    def doubles(self, count: int) -> NDArray[np.float64]:
        if self.is_ascii:
            words = (self.word().decode().replace("NA", "NaN") for _ in range(count))
            return np.array([float.fromhex(word) if "x" in word else float(word) for word in words])
        return np.frombuffer(self.take(8 * count), f"{self.byte_order}f8").astype(np.float64)

    def characters(self) -> bytes | None:
        size = self.integer()
        if size == NA_LENGTH:
            return None
        if self.is_ascii:  # with C's escapes, of which Python lacks only the one for a question mark
            return self.word().replace(b"\\?", b"?").decode("unicode_escape").encode("latin-1")
        return self.take(size)

    def string(self, flags: int) -> str | bytes | None:
        return _decoded(self.characters(), flags)

    def strings(self) -> NDArray[np.object_]:
        seen: dict[Any, Any] = {}  # so that a repeated string is in memory once
        parts, left = [np.empty(0, object)], self.integer()
        while left > 0:
            part, at = np.empty(0, object), self.stream.tell()
            if left >= MANY and not self.is_ascii and self.byte_order == ">":
                part, size = _leading_strings(self.content[at : at + min(WINDOW, 40 * left)], left)  # few are longer
                self.stream.seek(at + size)
            if len(part) < MANY:
                texts = (self.string(self.integer()) for _ in range(min(left - len(part), 10 * MANY)))
                part = np.array([*part, *(seen.setdefault(text, text) for text in texts)], object)
            parts.append(part)
            left -= len(part)
            self.report()
        return np.concatenate(parts)

    def remembered(self, item: RObject) -> RObject:
        self.references.append(item)
        return item

    def item(self, flags: int | None = None) -> RObject:
        """Read an object, whose `flags` may have been read already."""
        self.report()
        flags = self.integer() if flags is None else flags
        kind = flags & 0xFF
        if kind in CONSTANTS:
            return RObject(kind)
        if kind == REFERENCE:
            number = flags >> 8 or self.integer()  # it follows the flags if it does not fit in them
            return self.references[number - 1]
        if kind == SYMBOL:
            return self.remembered(RObject(kind, [self.string(self.integer())]))
        if kind in PACKAGES:
            self.integer()
            return self.remembered(RObject(kind, self.strings()))
        if kind == ENVIRONMENT:
            self.integer()  # whether it is locked
            environment = self.remembered(RObject(kind))
            for _ in ("enclosure", "frame", "hash table", "attributes"):
                self.item()
            return environment
        if kind in PAIRS:
            return self.pairlist(flags)
        if kind == COMPACT:
            description, state, attributes = self.item(), self.item(), self.item()
            _, class_symbol = description.values[0]
            return replace(_expanded(class_symbol.values[0], state), attributes=dict(attributes.values))
        item = RObject(kind)
        if kind in (POINTER, WEAK_REFERENCE):
            self.remembered(item)
        item.values = self.values(kind, flags)
        if flags & HAS_ATTRIBUTES:
            item.attributes = dict(self.item().values)
        return item

    def pairlist(self, flags: int) -> RObject:
        kind, pairs = flags & 0xFF, []
        while flags & 0xFF in PAIRS:
            if flags & HAS_ATTRIBUTES:
                self.item()
            tag = self.item() if flags & HAS_TAG else RObject(NULL)
            name = tag.values[0] if tag.type == SYMBOL else None
            pairs.append((name, self.item()))
            flags = self.integer()
        last = self.item(flags)
        return RObject(kind, pairs if last.type == NULL else [*pairs, (None, last)])

    def values(self, kind: int, flags: int) -> Any:
        if kind in (LOGICAL, INTEGER):
            return self.integers(self.integer())
        if kind == DOUBLE:
            return self.doubles(self.integer())
        if kind == CHARACTER:
            return self.strings()
        if kind in (LIST, EXPRESSION):
            return [self.item() for _ in range(self.integer())]
        if kind == COMPLEX:
            return self.doubles(2 * self.integer()).view(complex)
        if kind == RAW:
            size = self.integer()
            return bytes(int(self.word(), 16) for _ in range(size)) if self.is_ascii else self.take(size)
        if kind in (STRING, SPECIAL, BUILTIN):
            return [self.string(flags)]
        if kind == POINTER:
            return [self.item(), self.item()]
        if kind == BYTECODE:
            self.integer()
            self.skip_code(BYTECODE)
        elif kind not in (WEAK_REFERENCE, S4):
            raise ValueError(f"it has an object of the unknown type {kind}")
        return ()

    def skip_code(self, kind: int) -> None:
        """Step over a compiled function, or one of its constants."""
        if kind == CODE_DEFINITION:
            _, kind = self.integer(), self.integer()
        if kind == CODE_REFERENCE:
            self.integer()
            return
        if kind in (ATTRIBUTED_CALL, ATTRIBUTED_PAIRLIST):
            self.item()
        self.item()
        if kind in (BYTECODE, CALL, PAIRLIST, ATTRIBUTED_CALL, ATTRIBUTED_PAIRLIST):
            parts = self.integer() if kind == BYTECODE else 2  # its constants, or its head and its tail
            for _ in range(parts):
                self.skip_code(self.integer())


def _as_character(number: float, penalty: int) -> str:
    """Return the number as R writes it: to 15 digits, with an exponent if that is shorter by more than scipen."""
    rounded = float(f"{number:.15g}")
    fixed = np.format_float_positional(rounded, trim="-")
    scientific = np.format_float_scientific(rounded, trim="-")
    return scientific if len(fixed) > len(scientific) + penalty else fixed


def _expanded(name: str, state: RObject) -> RObject:
    """Return the plain vector that R stored in a compact form (ALTREP)."""
    if name in ("compact_intseq", "compact_realseq"):
        count, start, step = state.values
        if count > limits.ROWS_KEPT:  # too long to be a column
            return RObject(COMPACT)
        return RObject(INTEGER if name == "compact_intseq" else DOUBLE, start + step * np.arange(count))
    if name.startswith("arrow::array_"):  # which saves the plain vector as its state
        return state
    if name.startswith("wrap_") or name == "deferred_string":
        members: list[RObject] = state.values if state.type == LIST else [member for _, member in state.values]
        inner = members[0]
        if name != "deferred_string":
            return inner
        penalty = members[1].values[0]
        is_na = np.isnan(inner.values) | ((inner.values == NA_INTEGER) & (inner.type == INTEGER))
        texts = [None if na else _as_character(number, penalty) for number, na in zip(inner.values, is_na, strict=True)]
        return RObject(CHARACTER, texts)
    return RObject(COMPACT)


def unserialize(content: bytes, work: Work | None = None) -> tuple[RObject, str | None]:
    """Return the object, and the encoding of the R session that saved it. An .rda file holds a pairlist of objects."""
    reader = _Reader(content, work or Work("", None))
    version = reader.integer()
    reader.integer()  # the version of R that wrote it
    reader.integer()  # the oldest that can read it
    if version not in (2, 3):
        raise ValueError(f"its version, {version}, is not known")
    encoding = (reader.characters() or b"").decode() if version == 3 else None
    item = reader.item()
    if reader.stream.read().strip(b"\0\r\n"):
        raise ValueError("something else follows its data")
    return item, encoding
