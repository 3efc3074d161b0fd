"""Save small models in the current format, with their predictions. Run it once for each version:

python -m tests.saved.record
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd

import mlh_spark as mlh
from mlh_spark.model.files import FORMAT_VERSION
from tests.crossed_support import crossed_rows
from tests.support import ragged

HERE = Path(__file__).parent
CROSSED = "y ~ x + (x | a/b) + (1 | c) + (1 | d/e)"


def samples():
    """Synthetic rows, a formula and `fit`'s keywords, which use every field of the format."""
    crossed, counts = crossed_rows(1, missing=0.1, slope=0.4), ragged(2, "poisson", top=20)
    counts["many"] = np.arange(len(counts)) % 20
    counts["since"] = pd.to_timedelta(np.arange(len(counts)) % 7, "D")
    yield "exact", crossed, CROSSED, {"family": "gaussian", "precision": "n"}
    yield (
        "iterative",
        crossed,
        "y ~ x + (1 | b) + (1 | c)",
        {"family": "gaussian", "solver": "iterative"},
    )
    curve = "y ~ ns(x, 3) + since + offset(log(n)) + (1 | a)"
    yield "curve", counts, curve, {"family": "negbinomial"}
    yield "factor", counts, "y ~ x + C(many) + offset(log(n)) + (1 | a/b)", {"family": "poisson"}


def main():
    for name, rows, formula, keywords in samples():
        folder, model = HERE / f"model-{FORMAT_VERSION}-{name}", mlh.fit(rows, formula, **keywords)
        shutil.rmtree(folder, ignore_errors=True)
        model.save(folder / "model")
        seen = rows.sample(10, random_state=0)
        new = pd.concat([seen, seen.assign(b="new"), seen.assign(a=None)], ignore_index=True)
        model.predict(new).to_parquet(folder / "expected.parquet")
        (folder / "summary.json").write_text(json.dumps(model.summary(), indent=1) + "\n")


if __name__ == "__main__":
    main()
