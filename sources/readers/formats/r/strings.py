"""R's strings, many at once. Each is stored as 4 bytes of flags, 4 of length, and then its bytes."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from rtbmi.sources.cells.encoding import WESTERN

STRING = 9
IS_BYTES, IS_LATIN1, IS_UTF8, IS_ASCII = 1 << 13, 1 << 14, 1 << 15, 1 << 18
USUAL_FLAGS = [STRING | mark for mark in (0, IS_BYTES, IS_LATIN1, IS_UTF8, IS_ASCII)]
HEAD = 8  # bytes
NA_LENGTH = -1


def decoded(content: bytes | None, flags: int) -> str | bytes | None:
    """Bytes that are in the encoding of the session that saved them stay bytes."""
    if content is None or not (content.isascii() or flags & (IS_LATIN1 | IS_UTF8)):
        return content
    try:
        return content.decode(WESTERN if flags & IS_LATIN1 else "utf-8")
    except UnicodeError:  # the mark was wrong
        return content


def _bounds(content: memoryview, most: int) -> NDArray[np.int32]:
    """Where each string starts, and where the last ends.

    Starts are guessed from bytes that look like flags, and are believed only as far as each string ends at the next.
    """
    integer_at = np.ndarray(len(content) - 3, ">i4", content, strides=1)
    starts = np.flatnonzero(np.frombuffer(content, np.uint8)[3:-4] == STRING)
    starts = starts[np.isin(integer_at[starts], USUAL_FLAGS, kind="sort")]
    starts = starts[np.diff(starts, prepend=-HEAD) >= HEAD][:most]  # a length of 9 looks like flags too
    lengths = integer_at[starts + 4]
    bounds = np.append(0, starts + HEAD + lengths.clip(0))
    is_sound = (starts == bounds[:-1]) & (bounds[1:] <= len(content)) & (lengths >= NA_LENGTH)
    count = len(starts) if is_sound.all() else is_sound.argmin()
    return bounds[: count + 1].astype(np.int32)


def _string(stored: bytes) -> str | bytes | None:
    is_na = stored[4] == 0xFF  # the only negative length
    return None if is_na else decoded(stored[HEAD:], int.from_bytes(stored[:4]))


def leading_strings(content: memoryview, most: int) -> tuple[NDArray[np.object_], int]:
    """Some of the big-endian strings with which the content starts, perhaps none, and the bytes that they take up."""
    if len(content) < HEAD:
        return np.empty(0, object), 0
    bounds = _bounds(content, most)
    stored = pa.Array.from_buffers(pa.binary(), len(bounds) - 1, [None, pa.py_buffer(bounds), pa.py_buffer(content)])
    coded = stored.dictionary_encode()
    distinct = np.array(list(map(_string, coded.dictionary.to_pylist())), object)
    return distinct[coded.indices.to_numpy()], int(bounds[-1])
