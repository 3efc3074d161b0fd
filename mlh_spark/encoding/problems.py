"""A tally of what is wrong with rows, from which the one error or the warnings are made."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from mlh_spark.encoding.columns import quoted
from mlh_spark.encoding.specification import check_choice
from mlh_spark.errors import InputError

STRAY_ROWS = 3  # more rows than this with a `misread` problem are no accident


class RowProblem(NamedTuple):
    """An `impossible` row fails unless dropping is allowed; an `unusable` one is left out; an
    `odd` one is used."""

    kind: Literal["impossible", "unusable", "odd"]
    subject: str  # "column 'click'"
    reason: str  # what the subject has: "a negative value"
    advice: str = ""
    misread: bool = False  # if many rows have it, the column is at fault and they are not


class Occurrences(NamedTuple):
    rows: int
    example: str | None  # the first in sorted order, so that row order does not show


@dataclass(frozen=True)
class RowProblems:
    """Its size is bounded by the formula, whatever the data."""

    found: Mapping[RowProblem, Occurrences] = field(default_factory=dict)

    def merge(self, other: "RowProblems") -> "RowProblems":
        found = dict(self.found)
        for problem, (rows, example) in other.found.items():
            before = found.get(problem, Occurrences(0, None))
            examples = [text for text in (before.example, example) if text is not None]
            found[problem] = Occurrences(before.rows + rows, min(examples, default=None))
        return RowProblems(found)

    def of_kind(self, *kinds: str) -> "RowProblems":
        return RowProblems({key: rows for key, rows in self.found.items() if key.kind in kinds})

    def for_reason(self, reason: str) -> "RowProblems":
        return RowProblems({key: rows for key, rows in self.found.items() if key.reason == reason})

    def check(self, bad_rows: str) -> None:
        """Raise one error for all impossible values, unless `bad_rows` is "drop"."""
        check_choice("bad_rows", bad_rows)
        impossible = [problem for problem in sorted(self.found) if problem.kind == "impossible"]
        if impossible and bad_rows == "fail":
            causes = "; ".join(map(self._describe, impossible))
            if any(each.misread and self.found[each].rows > STRAY_ROWS for each in impossible):
                raise InputError(causes)
            raise InputError(f"{causes}. To leave such rows out, use --bad-rows drop")

    def warnings(self, outcome: str = "left out") -> list[str]:
        """A line for each problem. `outcome` says what became of rows that could not be used."""
        return [
            self._describe(problem, "" if problem.kind == "odd" else outcome)
            for problem in sorted(self.found)
        ]

    def _describe(self, problem: RowProblem, outcome: str = "") -> str:
        rows, example = self.found[problem]
        text = f"{problem.subject} has {problem.reason} in {rows:,} row{'s' * (rows != 1)}"
        if example is not None:
            text += f", for example {quoted(example)}"
        if outcome:
            text += f": {outcome}"
        return f"{text} ({problem.advice})" if problem.advice else text
