import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax


@pytest.fixture(scope="session")
def simulate():
    """Synthetic tables. The defaults are the paper's design L; `a` is the first category."""

    def sample(seed=0, tables=50, rows=2, categories=2, sizes=(100, 200), sd=(0, 1)):
        random = np.random.default_rng(seed)
        table, x = np.repeat(np.arange(tables), rows), np.tile(np.arange(rows), tables)
        effects = random.normal((0.5, 1), sd, (tables, categories - 1, 2))[table]
        logits = effects[..., 0] + effects[..., 1] * x[:, None] / (rows - 1)
        shares = softmax(np.column_stack([logits, np.zeros(len(x))]), axis=1)
        counts = random.multinomial(random.integers(*sizes, len(x), endpoint=True), shares)
        return pd.DataFrame(counts, columns=list("abcd")[:categories]).assign(table=table, x=x)

    return sample
