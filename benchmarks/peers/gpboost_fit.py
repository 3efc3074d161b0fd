"""GPBoost on collapsed cells in sorted order: gpboost_fit.py SOLVER CELLS ESTIMATES.json TEST

SOLVER is cholesky or iterative. The rates of the TEST cells are written too, with the seconds that
took, to be left out of the time.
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
    groups = np.column_stack([column for name, column in columns.items() if "level" in name])
    position = columns["position"]
    fixed = [np.ones(len(position)), *(position == slot for slot in (2, 3, 4))]
    fixed += [columns[name] for name in ("bid", "quality") if name in columns]
    return columns, groups, np.column_stack(fixed)


def main(solver: str, cells: str, out: str, test: str) -> None:
    columns, groups, fixed = design(cells)
    likelihood: dict[str, object] = {"likelihood": "bernoulli_logit"}
    if columns["trials"].max() > 1:
        likelihood = {"likelihood": "binomial_logit", "weights": columns["trials"].astype(float)}
    model = gpboost.GPModel(group_data=groups, matrix_inversion_method=solver, **likelihood)
    model.fit(y=columns["clicks"] / columns["trials"], X=fixed)
    fitted_at = time.perf_counter()
    result: dict[str, object] = {
        "fixed": np.asarray(model.get_coef()).reshape(-1, fixed.shape[1])[0].tolist(),
        "sd": np.sqrt(np.asarray(model.get_cov_pars()).reshape(-1, groups.shape[1])[0]).tolist(),
    }
    _, groups, fixed = design(test)
    mode = model.predict(group_data_pred=groups, X_pred=fixed, predict_response=False)["mu"]
    result["rates"] = (1 / (1 + np.exp(-mode))).tolist()
    result["untimed"] = time.perf_counter() - fitted_at
    Path(out).write_text(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])
