"""What the sections share: the data and the printed figures."""

from pathlib import Path

import pandas as pd

import mlh_spark as mlh
from benchmarks.markdown import markdown

ROOT = Path(__file__).resolve().parents[2]
DATA = ROOT / "tests" / "data"
IMAGES = ROOT / "docs" / "images"


def printed(table: str) -> pd.DataFrame:
    """A row for each parameter and a column for each method."""
    figures = pd.read_csv(Path(__file__).with_name("printed.csv"), comment="#", index_col=[0, 1])
    return figures.loc[table].dropna(axis=1)


def parameters(model: mlh.Model) -> pd.Series:
    summary = model.summary()
    values = {row["term"]: row["estimate"] for row in summary["fixed"]}
    values |= {f"sd {level['name']}": level["sd"][0] for level in summary["levels"]}
    if summary["residual_sd"] is not None:
        values["sd residual"] = summary["residual_sd"]
    return pd.Series(values)


def beside(ours: pd.DataFrame, theirs: pd.DataFrame) -> str:
    """Our columns, with the printed figure in brackets where there is one."""

    def entry(term: str, method: str) -> str:
        value = ours.loc[term, method]
        text = "none" if pd.isna(value) else f"{value:z.2f}"
        return f"{text} ({theirs.loc[term, method]:.2f})" if method in theirs else text

    rows = ([f"`{term}`", *(entry(term, method) for method in ours)] for term in theirs.index)
    return markdown(["", *(f"`{method}`" for method in ours)], rows)
