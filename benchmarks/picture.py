"""Draw docs/images/smoothing.png: raw against smoothed rates on a synthetic impression log."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from PIL import Image

import mlh_spark as mlh
from mlh_spark.report import model_plots as plots
from mlh_spark.report.node_statistics import Rates, node_statistics

FORMULA = "click ~ C(position) + (1 | page1:ad1/page2:ad2/page3:ad3)"
TARGET = Path(__file__).parent.parent / "docs" / "images" / "smoothing.png"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        simulate = ["simulate", f"{folder}/log", "--scale", "0.05", "--quiet"]
        subprocess.run([sys.executable, "-m", "mlh_spark", *simulate], check=True)
        model = mlh.fit(f"{folder}/log/train", FORMULA)
    fitted = model.fitted
    found = node_statistics(fitted, model.nodes.frame())
    nodes = plots.Smoothing.of(found.sample, Rates(fitted, found.spread))
    panels = partial(plots.by_amount, nodes), partial(plots.raw_against_smoothed, nodes)
    figure = plots.figure((5.2, 4.1), *panels)
    figure.suptitle(
        f"Click rates of {len(nodes.size):,} page × ad pairs, before and after smoothing "
        f"(synthetic log, {fitted.rows:,} impressions)",
        fontweight="bold",
        fontsize="medium",
    )
    figure.savefig(TARGET, dpi=150)
    small = Image.open(TARGET).quantize(256, Image.Quantize.FASTOCTREE)  # a third of the bytes
    small.save(TARGET, optimize=True)
    print(f"wrote {TARGET.name}, {TARGET.stat().st_size // 1000} kB")


if __name__ == "__main__":
    main()
