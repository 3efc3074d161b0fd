"""The summary of a fit for people: text for a terminal, and HTML for a notebook."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from mlh_spark.io.text_table import (
    format_table,
    format_value,
    html_block,
    html_table,
    html_text,
    wrap,
)
from mlh_spark.methods import find_method

# The headings of what a method may add to a row, as `key` for a coefficient or `sd_key` for an sd.
EXTRA_COLUMNS = {
    "std_error": "Std. Error",
    "lower": "2.5%",
    "upper": "97.5%",
    "mc_error": "MC error",
    "r_hat": "R-hat",
    "ess": "ESS",
}
ALIGNED = len("Formula: ")  # the first values of the heading start in this column


class SummaryTable(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[object]]
    left: int  # how many columns are labels


def summary_text(summary: Mapping[str, Any], link: str) -> str:
    """The summary as plain text, no wider than the terminal where its labels allow."""
    facts = [
        wrap(f"{name}: ".ljust(ALIGNED) + value, ALIGNED) for name, value in _facts(summary, link)
    ]
    parts = ["\n".join([wrap(_title(summary)), *facts])]
    parts += [
        f"{each.title}:\n{format_table(each.header, each.rows, each.left)}"
        for each in _tables(summary)
    ]
    if summary["warnings"]:
        parts.append("\n".join(["Notes:", *(wrap(f"- {note}") for note in summary["warnings"])]))
    return "\n\n".join(parts)


def summary_html(summary: Mapping[str, Any], link: str) -> str:
    """The same as HTML tables, with every label escaped."""
    parts = [html_table([], _facts(summary, link), left=2, caption=_title(summary))]
    parts += [
        html_table(each.header, each.rows, each.left, each.title) for each in _tables(summary)
    ]
    if summary["warnings"]:
        notes = "".join(f"<li>{html_text(note)}</li>" for note in summary["warnings"])
        parts.append(f"<p><b>Notes</b></p><ul>{notes}</ul>")
    return html_block(*parts)


def format_p_value(chance: float | None) -> str:
    """Two digits, down to where rounding ends."""
    return "" if chance is None else "<2e-16" if chance < 2e-16 else f"{chance:.2g}"


def _title(summary: Mapping[str, Any]) -> str:
    method = find_method(summary["method"], summary["family"])
    return f"Multilevel model fitted by {method.title} [{method.name}]"


def _facts(summary: Mapping[str, Any], link: str) -> list[tuple[str, str]]:
    where = f"engine {summary['engine']}" + (f", plan {summary['plan']}" if summary["plan"] else "")
    state = "converged" if summary["converged"] else "NOT converged"
    facts = [
        ("Formula", summary["formula"]),
        ("Family", f"{summary['family']} ({link} link)"),
        ("Rows", f"{summary['rows']:,}  ({where}; {state})"),
    ]
    if (trees := _tree_count(summary)) > 1:
        facts.append(("Solver", f"{summary['solver']}, for {trees} crossed trees"))
    if summary.get("shape") is not None:
        facts.append(("Shape", format_value(summary["shape"])))
    if (test := summary["dispersion"]) and test["ratio"] is not None:
        facts.append(("Dispersion", f"{test['ratio']:.3g}  (p {format_p_value(test['p_value'])})"))
    if summary["log_likelihood"] is not None:
        kind = "Restricted log-likelihood" if summary["method"] == "reml" else "Log-likelihood"
        known = [key for key in ("aic", "bic") if summary[key] is not None]
        criteria = ", ".join(f"{key.upper()} {summary[key]:,.1f}" for key in known)
        value = f"{summary['log_likelihood']:,.2f}"
        if "log_likelihood_error" in summary:
            value += f", approximate to about {summary['log_likelihood_error']:,.1f}"
        facts.append((kind, value + f"  ({criteria})" * bool(known)))
    for title, key in ("Reference categories", "references"), ("Units", "units"):
        if pairs := [f"{name}: {value}" for name, value in summary[key].items()]:
            facts.append((title, format_value("; ".join(pairs))))
    for name, value in summary.get("details", {}).items():
        facts.append((name.replace("_", " ").capitalize(), format_value(value)))
    return facts


def _tree_count(summary: Mapping[str, Any]) -> int:
    return len({level["tree"] for level in summary["levels"]})


def _tables(summary: Mapping[str, Any]) -> list[SummaryTable]:
    return [_random_effects(summary), *([_fixed_effects(summary)] if summary["fixed"] else [])]


def _random_effects(summary: Mapping[str, Any]) -> SummaryTable:
    extra = {
        name: title
        for key, title in EXTRA_COLUMNS.items()
        for name in (f"sd_{key}", key)
        if name in summary["levels"][0]
    }
    header = ["Level", "Term", "Nodes", "Variance", "Std.Dev.", *extra.values(), "ICC", "Corr"]
    rows: list[list[object]] = []
    trees: list[object] = []
    for level in summary["levels"]:
        for place, (term, sd) in enumerate(zip(level["terms"], level["sd"], strict=True)):
            name, nodes, icc = (level["name"], level["nodes"], f"{level['icc']:.3f}")
            if place:
                name, nodes, icc = "", "", ""
            correlations = " ".join(f"{r:5.2f}" for r in level["correlation"][place][:place])
            more = [_short(key, level[key][place]) for key in extra]
            rows.append([name, term, nodes, sd**2, sd, *more, icc, correlations])
            trees.append("" if place else str(level["tree"]))
    if (sd := summary["residual_sd"]) is not None:
        rows.append(["Residual", "", "", sd**2, sd, *[""] * (len(extra) + 2)])
        trees.append("")
    crossed = _tree_count(summary) > 1
    if crossed:
        header = ["Tree", *header]
        rows = [[tree, *row] for tree, row in zip(trees, rows, strict=True)]
    width = len(header) - (not any(row[-1] for row in rows))
    rows = [row[:width] for row in rows]
    return SummaryTable("Random effects", header[:width], rows, 2 + crossed)


def _fixed_effects(summary: Mapping[str, Any]) -> SummaryTable:
    first = summary["fixed"][0]
    if "df" not in first:
        tests = {"ratio": "z value", "p_value": "Pr(>|z|)"}
    elif first["df"] is None:
        tests = {"ratio": "t value"}
    else:
        tests = {"df": "df", "ratio": "t value", "p_value": "Pr(>|t|)"}
    extra = {key: EXTRA_COLUMNS[key] for key in EXTRA_COLUMNS if key in first}
    columns = {"term": "", "estimate": "Estimate", "std_error": "", **tests, **extra}
    rows = [row | {"ratio": row["estimate"] / row["std_error"]} for row in summary["fixed"]]
    cells = [[_short(key, row[key]) for key in columns] for row in rows]
    return SummaryTable("Fixed effects", list(columns.values()), cells, 1)


def _short(key: str, value: float | None) -> object:
    """A statistic, with no more digits than mean something."""
    if key == "p_value":
        return format_p_value(value)
    styles = {"mc_error": ".2g", "r_hat": ".3f", "ess": ",.0f", "df": ",.1f", "ratio": ".2f"}
    style = styles.get(key.removeprefix("sd_"))
    return value if value is None or style is None else format(value, style)
