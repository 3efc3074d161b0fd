"""What a retraining run fits, and how."""

from typing import NamedTuple

from mlh_spark.api.fit import fit_frame
from mlh_spark.api.model import Model
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.specification import Specification
from mlh_spark.methods import Method
from mlh_spark.methods.options import Options
from mlh_spark.model.fitted import Fitted


class Recipe(NamedTuple):
    spec: Specification
    method: Method
    options: Options
    plan: str

    def fit(self, rows: Frame, start: Fitted | None) -> Model:
        return fit_frame(rows, self.spec, self.method, self.options, self.plan, start=start)
