"""What a retraining run fits, and how."""

from typing import NamedTuple

from mlh_spark.api.fit import fit_frame
from mlh_spark.api.model import Model
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.specification import Specification
from mlh_spark.formula.hierarchy import Trees
from mlh_spark.methods import Method
from mlh_spark.methods.options import Options
from mlh_spark.model.fitted import Fitted


class Recipe(NamedTuple):
    spec: Specification
    method: Method
    options: Options
    plan: str
    trees: Trees | None = None  # None to split the groupings by the rows

    def fit(self, rows: Frame, start: Fitted | None) -> Model:
        spec, method, options, plan, trees = self
        return fit_frame(rows, spec, method, options, plan, start=start, trees=trees)
