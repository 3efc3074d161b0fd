"""GPBoost on collapsed cells in sorted order: gpboost_fit.py CELLS.parquet ESTIMATES.json TEST

The rates of the TEST cells are written too, with the seconds that took, to be left out of the time.
"""

import json
import sys
import time
from pathlib import Path

import gpboost
import numpy as np
import pyarrow.parquet as pq


def design(path: str) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
    table = pq.read_table(path)
    columns = {name: table[name].to_numpy() for name in table.column_names}
    groups = np.column_stack([columns[f"level{depth}"] for depth in (1, 2, 3)])
    position = columns["position"]
    fixed = np.column_stack([np.ones(len(position)), *(position == slot for slot in (2, 3, 4))])
    return columns, groups, fixed


def main(cells: str, out: str, test: str) -> None:
    columns, groups, fixed = design(cells)
    model = gpboost.GPModel(
        group_data=groups,
        likelihood="binomial_logit",
        weights=columns["trials"].astype(float),
        matrix_inversion_method="cholesky",
    )
    model.fit(y=columns["clicks"] / columns["trials"], X=fixed)
    result: dict[str, object] = {
        "fixed": np.asarray(model.get_coef()).reshape(-1, 4)[0].tolist(),
        "sd": np.sqrt(np.asarray(model.get_cov_pars()).reshape(-1, 3)[0]).tolist(),
    }
    fitted_at = time.perf_counter()
    _, groups, fixed = design(test)
    mode = model.predict(group_data_pred=groups, X_pred=fixed, predict_response=False)["mu"]
    result["rates"] = (1 / (1 + np.exp(-mode))).tolist()
    result["untimed"] = time.perf_counter() - fitted_at
    Path(out).write_text(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])
