"""Evaluating a candidate: check the days, fit without the holdout, compare, and refit."""

import logging
from dataclasses import dataclass, field
from datetime import date
from typing import Any, NamedTuple

from mlh_spark.api.model import Model
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.frozen import Encoding
from mlh_spark.encoding.specification import Specification
from mlh_spark.errors import InputError
from mlh_spark.model.registry import CANDIDATE, MODEL
from mlh_spark.ops.comparison import Comparison, compare
from mlh_spark.ops.days import DailyStatistics, pooled
from mlh_spark.ops.decay import DecayedFit
from mlh_spark.ops.gate import data_faults, loss_faults
from mlh_spark.ops.key_gate import key_faults
from mlh_spark.ops.recipe import Recipe
from mlh_spark.ops.settings import Gate, Schedule
from mlh_spark.ops.tree_split import choose_split
from mlh_spark.ops.window import on_days

log = logging.getLogger(__name__)


class Incumbent(NamedTuple):
    """The current version.

    Its candidate stands in for it on the holdout. The served model has had more days to learn from
    than the new candidate, and on a rerun it has seen the holdout itself.
    """

    as_of: date
    stand_in: Model | None  # None if it is damaged
    last_seen: date  # by the stand-in
    digests: dict[date, int]  # of the days that the served model was fitted on


class HoldoutData(NamedTuple):
    rows: Frame | None
    encoding: Encoding | None  # reads the rows of the whole window
    profile: DailyStatistics


@dataclass
class CandidateEvaluation:
    recipe: Recipe
    schedule: Schedule
    gate: Gate
    evidence: HoldoutData
    incumbent: Incumbent | None
    force: bool

    reasons: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    metrics: dict[str, Any] = field(default_factory=dict)
    models: dict[str, Model] = field(default_factory=dict)

    @property
    def passing(self) -> bool:
        return self.force or not self.reasons

    def run(self, start: Model | None) -> None:
        """Stop at the first step that gives a reason to refuse, unless promotion is forced."""
        schedule = self.schedule
        self._check_days()
        if self.passing and self._rows_on(schedule.training):
            log.info("fitting a candidate on %s to %s", schedule.days[0], schedule.training[-1])
            start = self._fit(CANDIDATE, schedule.training, start)
            if self.passing and self._rows_on(schedule.holdout):
                self._compare(start)
        if self.passing:
            log.info("fitting the model on %s to %s", schedule.days[0], schedule.days[-1])
            self._fit(MODEL, schedule.days, start)

    def _rows_on(self, days: list[date]) -> int:
        return sum(self.evidence.profile.day(day).rows for day in days)

    def _check_days(self) -> None:
        schedule, incumbent = self.schedule, self.incumbent
        days = {day: self.evidence.profile.day(day) for day in schedule.days}
        self.reasons += data_faults(days, self.recipe.spec.family, self.gate)
        served = incumbent.digests if incumbent else {}
        learned = [key for key, day in days.items() if served.get(key) == day.digest]
        self.reasons += key_faults(self.evidence.profile.keys, self.gate, learned)
        for name, part in (("training", schedule.training), ("holdout", schedule.holdout)):
            if not self._rows_on(part) and not self.reasons:
                self.reasons.append(f"the {name} days have no usable rows")
        if incumbent and schedule.as_of < incumbent.as_of:
            self.reasons.append(f"the current model is newer: it is as of {incumbent.as_of}")

    def _fit(self, which: str, days: list[date], start: Model | None) -> Model:
        rows, encoding, profile = self.evidence
        if rows is None or encoding is None or not self._rows_on(days):
            raise InputError(
                f"there is nothing to fit: no usable rows from {days[0]} to {days[-1]}"
            )
        if self.recipe.trees is None:  # once, so that the candidate and the model have the same
            trees, warnings = choose_split(rows, encoding, start.fitted.encoding if start else None)
            self.recipe = self.recipe._replace(trees=trees)
            self.warnings += warnings
        rows, half_life = on_days(rows, days), self.schedule.half_life_days
        earlier = start.fitted if start else None
        if half_life is None:
            model = self.recipe.fit(rows, earlier)
        else:
            days = [day for day in days if self._rows_on([day])]
            warnings = profile.problems.warnings()
            model = DecayedFit(self.recipe, rows, days, encoding, half_life, warnings).fit(earlier)
        if not model.fitted.converged:
            self.reasons.append(f"the fit of the {which} did not converge")
        self.models[which] = model
        return model

    def _compare(self, candidate: Model) -> None:
        rows, _, profile = self.evidence
        assert rows is not None
        log.info("judging the candidate on the holdout")
        holdout = on_days(rows, self.schedule.holdout)
        constant = pooled(map(profile.day, self.schedule.training)).response.mean
        comparison = compare(holdout, candidate, constant)
        if comparison is None:
            self.reasons.append("every holdout row has a category that the candidate has not seen")
            return
        self._weigh("constant", comparison)
        if self.incumbent is None or self.incumbent.stand_in is None:
            return
        rival = self.incumbent.stand_in
        obstacle = self._obstacle(rival, self.incumbent.last_seen, holdout)
        if not obstacle and (comparison := compare(holdout, candidate, rival)):
            self._weigh("current", comparison)
        else:
            obstacle = obstacle or "it can score none of the holdout's rows"
            self.warnings.append(f"the current model was not compared, because {obstacle}")

    def _obstacle(self, rival: Model, last_seen: date, holdout: Frame) -> str | None:
        """Why a comparison with the current version would be unfair or impossible."""
        encoding = rival.fitted.encoding
        if last_seen >= self.schedule.holdout[0]:
            return "it has seen the holdout days"
        if _target(encoding.spec) != _target(self.recipe.spec):
            return "it models another response"
        try:
            encoding.predictor_columns(holdout.schema)
        except InputError:
            return "the data lacks a column that it needs"
        return None

    def _weigh(self, rival: str, comparison: Comparison) -> None:
        self.metrics[rival] = comparison._asdict()
        self.reasons += loss_faults(comparison, f"the {rival} model", self.gate)
        if unscored := self._rows_on(self.schedule.holdout) - comparison.rows:
            self.warnings.append(
                f"the comparison with the {rival} model leaves out {unscored:,} holdout row(s) "
                "that one of the two cannot score, as with a category that it has not seen"
            )


def _target(spec: Specification) -> tuple[object, ...]:
    return spec.family, spec.parsed.response[0].name, spec.positive
