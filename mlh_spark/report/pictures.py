"""A plot as a picture inside a page."""

import base64
import io
from collections.abc import Callable
from typing import NamedTuple

from matplotlib.axes import Axes

from mlh_spark.report.model_plots import figure

DPI = 160


class Picture(NamedTuple):
    caption: str
    source: str  # a data URI


def picture(caption: str, size: tuple[float, float], panel: Callable[[Axes], None]) -> Picture:
    content = io.BytesIO()
    figure(size, panel).savefig(content, format="png", dpi=DPI, metadata={"Software": None})
    return Picture(
        caption, "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()
    )
