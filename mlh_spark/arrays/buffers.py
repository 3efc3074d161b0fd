"""Move arrays between NumPy and Arrow through their buffers.

`pa.array`, `pa.scalar` and `to_numpy` import pandas, which takes longer than a small fit.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa


def to_numpy(array: pa.Array, fill: float = 0) -> np.ndarray:
    """The numbers or booleans of an array, with `fill` for nulls. It may be a read-only view."""
    if pa.types.is_boolean(array.type):
        values = _bits(array, 1)
    else:
        kind = "f" if pa.types.is_floating(array.type) else str(array.type)[0]
        dtype = np.dtype(f"{kind}{array.type.bit_width // 8}")
        if len(array) == 0:
            return np.empty(0, dtype)
        values = np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * dtype.itemsize)
    if array.null_count:
        return np.where(_bits(array, 0), values, np.array(fill).astype(values.dtype))
    return values


def to_arrow(values: np.ndarray, valid: np.ndarray | None = None) -> pa.Array:
    """An array of these numbers or booleans, null where `valid` is false."""
    data = np.packbits(values, bitorder="little") if values.dtype == bool else values
    nulls = None
    if valid is not None and not valid.all():
        nulls = pa.py_buffer(np.packbits(valid, bitorder="little"))
    buffers = [nulls, pa.py_buffer(np.ascontiguousarray(data))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def strings(texts: Sequence[str]) -> pa.Array:
    """A string array of a short list."""
    encoded = [text.encode(errors="replace") for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.string(), len(encoded), buffers)


def _bits(array: pa.Array, buffer: int) -> np.ndarray:
    if len(array) == 0:
        return np.empty(0, bool)
    first, skip = divmod(array.offset, 8)
    packed = np.frombuffer(array.buffers()[buffer], np.uint8)[first:]
    return np.unpackbits(packed, count=skip + len(array), bitorder="little")[skip:].view(bool)
