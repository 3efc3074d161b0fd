"""The hashes in saved files are those of their definition."""

import numpy as np
import pyarrow as pa

from mlh_spark.model.stored_hashes import label_hashes, splitmix64


def one(value):
    return int(splitmix64(np.array([value % 2**64], np.uint64))[0])


def test_the_first_output_of_splitmix64_from_seed_0():
    assert one(0) == 0xE220A8397B1DCDAF


def test_labels_are_hashed_by_their_bytes_and_places():
    labels = ["skipped", "ab", "ba", "", "München"]
    expected = [
        one(sum(one(256 * place + byte) for place, byte in enumerate(label.encode())))
        for label in labels[1:]
    ]
    assert label_hashes(pa.array(labels)[1:]).tolist() == [*expected, 0]
