"""What the storage tests share."""

from pathlib import Path

import numpy as np

FORMULA = "click ~ C(position) + (1 | site/page)"
ROOT = Path(__file__).parents[3]


def copy_folder(store, folder, target):
    """Copy a folder of this machine to a store."""
    for file in sorted(folder.rglob("*")):
        if file.is_file():
            store.upload(str(file), store.join(target, *file.relative_to(folder).parts))
    return target


def assert_same_scores(found, expected):
    """Two pandas frames of scores, in any order."""
    np.testing.assert_allclose(
        np.sort(found["prediction"].astype(float)), np.sort(expected["prediction"]), atol=1e-4
    )
