"""One pass over rows that are to be scored, so that a message can count all the bad ones."""

from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.problems import RowProblems
from mlh_spark.model.predictions import Predictor


def row_problems(predictor: Predictor, frame: Frame) -> RowProblems:
    columns = frame.select(predictor.fitted.encoding.predictor_columns(frame.schema))
    return columns.fold(predictor.problems, RowProblems.merge) or RowProblems()
