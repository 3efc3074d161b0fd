"""Columns of any type as small integer codes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mlh_spark.arrays.arrow import plain_type
from mlh_spark.arrays.buffers import to_arrow, to_numpy
from mlh_spark.errors import InputError

SMALL_RANGE = 1 << 10  # integers this close together are their own codes


class Coded(NamedTuple):
    """A column as positions in `values`, which may hold a null and may hold repeats."""

    codes: np.ndarray
    values: pa.Array

    @property
    def bits(self) -> int:
        return (len(self.values) - 1).bit_length()


def encode(column: pa.ChunkedArray, name: str) -> Coded:
    if pa.types.is_nested(column.type):
        raise InputError(f"column {name!r} holds {column.type}; a model needs numbers or labels")
    if column.type == pa.float16():
        column = column.cast(pa.float32())
    array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if pa.types.is_null(array.type):
        return Coded(np.zeros(len(array), np.int8), pa.nulls(1))
    if pa.types.is_integer(array.type) and not array.null_count:
        numbers = to_numpy(array)
        low, high = numbers.min(), numbers.max()
        if (
            int(high) - int(low) < SMALL_RANGE
            and numbers.dtype.kind == "i"
            and numbers.itemsize > 1
        ):
            values = np.arange(high - low + 1, dtype=numbers.dtype) + low
            return Coded(numbers - low if low else numbers, to_arrow(values))
    if not pa.types.is_dictionary(array.type):
        array = pc.dictionary_encode(array, null_encoding="encode")
    values = array.dictionary.cast(plain_type(array.type))
    codes = to_numpy(array.indices.cast(pa.int32()), fill=len(values))
    if array.indices.null_count:
        values = pa.concat_arrays([values, pa.nulls(1, values.type)])
    return Coded(codes, values)


def unify(pieces: Sequence[Coded]) -> Coded:
    """Chain the pieces of a column, on values that are distinct and, if text, sorted."""
    encoded = pc.dictionary_encode(pa.concat_arrays([p.values for p in pieces]), "encode")
    values, recode = encoded.dictionary, to_numpy(encoded.indices)
    if values.type == pa.string():
        order = pc.sort_indices(values)
        values, recode = values.take(order), np.argsort(to_numpy(order))[recode]
    recodes = np.split(narrow(recode, values), np.cumsum([len(p.values) for p in pieces[:-1]]))
    codes = [table.take(piece.codes) for table, piece in zip(recodes, pieces, strict=True)]
    return Coded(np.concatenate(codes), values)


def decode(column: Coded) -> pa.Array:
    codes, values = column
    if values.type != pa.string():
        return values.take(to_arrow(codes))
    used = np.zeros(len(values), bool)
    used[codes] = True
    used &= to_numpy(values.is_valid())
    position = np.maximum(np.cumsum(used, dtype=np.int32) - 1, 0)
    indices = to_arrow(position[codes], used[codes] if values.null_count else None)
    return pa.DictionaryArray.from_arrays(indices, values.take(to_arrow(np.flatnonzero(used))))


def in_use(column: Coded) -> Coded:
    codes, values = column
    if len(values) > 8 * len(codes):
        kept, codes = np.unique(codes, return_inverse=True)
    else:
        used = np.zeros(len(values), bool)
        used[codes] = True
        kept, codes = np.flatnonzero(used), (np.cumsum(used, dtype=np.int32) - 1)[codes]
    values = values.take(to_arrow(kept))
    return Coded(narrow(codes, values), values)


def narrow(codes: np.ndarray, values: pa.Array) -> np.ndarray:
    return codes.astype(np.min_scalar_type(-len(values)))
