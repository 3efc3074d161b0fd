"""Zhang and Agarwal's content-match comparison (their Figure 1), on two click logs."""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import mlh_spark as mlh
from benchmarks.markdown import markdown
from benchmarks.reproduce.shared import DATA, IMAGES

SPLITS = 20
FIRST_TEST_DAY = "2019-11-29"


def content_match() -> str:
    with tempfile.TemporaryDirectory() as folder:
        simulate = [sys.executable, "-m", "mlh_spark", "simulate", f"{folder}/log", "--quiet"]
        subprocess.run(simulate, check=True, stdout=subprocess.DEVNULL)
        levels = ["page1:ad1", "page2:ad2", "page3:ad3"]
        result = _compare(
            f"{folder}/log/train", f"{folder}/log/test", levels, IMAGES / "reproduce-synthetic.png"
        )
    return f"""## Content match, on a synthetic log

The paper's log is not public. This is the synthetic one of `mlh simulate`, with 23 days for
training and one for testing. The paper's Figure 1 ranks the models in the order of this table, the
last being best. The log is drawn from that last model, so this checks the code, not the model.

{result}
"""


def open_bandit() -> str:
    rows = pd.read_csv(DATA / "open_bandit.csv.gz")
    late = rows["timestamp"] >= FIRST_TEST_DAY
    levels = ["campaign", "item_feature_3", "item_id"]
    result = _compare(rows[~late], rows[late], levels, IMAGES / "reproduce-open-bandit.png")
    return f"""## The same comparison, on a real log

The Open Bandit sample (Saito, Aihara, Matsutani and Narita, 2020), with its last two days held out
and the levels `{"/".join(levels)}`. There are only {rows["click"][~late].sum()} clicks to train on
and {rows["click"][late].sum()} to test on, so read each gain beside its standard error.

{result}
"""


def _compare(train: Any, test: Any, levels: list[str], image: Path) -> str:
    """Fit by the default method, and score random parts of the test rows.

    Each model deals the rows out in its own way, so a part is compared only with the constant's
    score on that same part.
    """
    formulas = {
        "two levels": f"click ~ 1 + (1 | {'/'.join(levels[:2])})",
        "three levels": f"click ~ 1 + (1 | {'/'.join(levels)})",
        "three levels, position": f"click ~ C(position) + (1 | {'/'.join(levels)})",
    }
    rows, scores = [], {}
    for name, formula in formulas.items():
        model = mlh.fit(train, formula)
        summary, result = model.summary(), model.evaluate(test, splits=SPLITS)
        own, constant = (
            -np.array([part[key] for part in result["splits"]])
            for key in ("log_loss", "baseline_log_loss")
        )
        if not scores:
            scores["constant"] = np.zeros(SPLITS)
            rows.append(["constant", "", f"{-result['baseline_log_loss']:.5f}", "", "0.500"])
        scores[name] = own - constant
        error = np.std(scores[name], ddof=1) / SPLITS**0.5
        gain = f"{result['baseline_log_loss'] - result['log_loss']:z.5f} ± {error:.5f}"
        sd = ", ".join(f"{level['sd'][0]:.2f}" for level in summary["levels"])
        rows.append([name, sd, f"{-result['log_loss']:.5f}", gain, f"{result['auc']:.3f}"])
    _plot(scores).savefig(image, dpi=110)
    header = ["model", "sd by level", "test log-likelihood a row", "gain on the constant", "AUC"]
    return f"""{summary["rows"]:,} training rows and {result["rows"]:,} test rows, fitted by `ep`:

{markdown(header, rows)}

![Box plots of each model's gain on the constant over {SPLITS} splits](images/{image.name})"""


def _plot(scores: dict[str, np.ndarray]) -> Figure:
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.boxplot(list(scores.values()), medianprops={"color": "tab:blue", "linewidth": 2})
    axes.set_xticks(range(1, len(scores) + 1), list(scores))
    axes.set_title(f"{SPLITS} random parts of the test rows, each against the constant", loc="left")
    axes.set_ylabel("gain in log-likelihood a row")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", alpha=0.3)
    return figure
