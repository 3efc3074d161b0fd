"""One retraining run: read the window, and if it changed, evaluate a candidate and publish."""

import logging
from contextlib import suppress
from dataclasses import asdict, dataclass
from datetime import date
from functools import partial
from typing import Any, NamedTuple

import pyarrow as pa

from mlh_spark.api.model import Model
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.prepare import needed_columns
from mlh_spark.encoding.profiling import first_encoding
from mlh_spark.engines.file_frames import file_set
from mlh_spark.errors import InputError
from mlh_spark.model.registry import CANDIDATE, MODEL, RegistryState
from mlh_spark.ops.candidate import CandidateEvaluation, HoldoutData, Incumbent
from mlh_spark.ops.count_store import CountStore
from mlh_spark.ops.daily_counts import CountOptions, Window, read_window
from mlh_spark.ops.date_column import DateColumn
from mlh_spark.ops.days import NO_DAYS, DailyStatistics, profile_days
from mlh_spark.ops.fingerprint import fingerprint, stated_settings
from mlh_spark.ops.recipe import Recipe
from mlh_spark.ops.registry import Record, Registry
from mlh_spark.ops.settings import Gate, Schedule

log = logging.getLogger(__name__)


class RetrainResult(NamedTuple):
    record: Record  # of the version that this run made, or that an earlier one made for it
    changed: bool
    current: str | None


class Current(NamedTuple):
    """What a run needs of the current version."""

    model: Model | None = None
    incumbent: Incumbent | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Retraining:
    registry: Registry
    data: str  # where the frame comes from, for the record
    dates: DateColumn
    recipe: Recipe
    schedule: Schedule
    gate: Gate
    keep_versions: int
    force: bool = False
    daily_counts: str = "auto"  # or "always", or "never"

    def run(self, frame: Frame) -> RetrainResult:
        """If another run changes the registry first, judge again against what it left."""
        self.registry.check_folder()
        while True:
            state = self.registry.state()
            try:
                return self._attempt(frame, state)
            except Exception:
                if self.registry.state().number == state.number:
                    raise
            log.info("the registry changed meanwhile; starting again")
            self.registry.prune()

    def _attempt(self, frame: Frame, state: RegistryState) -> RetrainResult:
        records, days = self.registry.records(state), self.schedule.days
        current = self._current(records.get(state.current or ""))
        log.info("reading %s to %s", days[0], days[-1])
        store = CountStore(self.registry.store, self.registry.path)
        options = CountOptions(
            store=None if self.daily_counts == "never" else store,
            always=self.daily_counts == "always",
            on_driver=self.recipe.plan in ("auto", "driver"),
        )
        columns_of, serving = partial(self._columns, current), current.incumbent
        with read_window(frame, self.dates, days, columns_of, options) as window:
            evidence = self._evidence(window)
            fingerprint = self._fingerprint(evidence.profile)
            if earlier := self._decided(fingerprint, state, records):
                if store.damaged:
                    self._keep_counts(window, store, serving)
                return RetrainResult(earlier, False, state.current)
            evaluation = CandidateEvaluation(
                self.recipe, self.schedule, self.gate, evidence, current.incumbent, self.force
            )
            evaluation.warnings += [*window.warnings, *current.warnings]
            evaluation.run(current.model)
            record = self._record(evaluation, fingerprint, state)
            record["daily_counts"] = {
                "read": list(map(str, window.read)),
                "reused": list(map(str, window.reused)),
            }
            if (files := file_set(frame)) and files.snapshots:
                record["snapshots"] = files.snapshots
            log.info("publishing")
            record = self.registry.publish(state, record, evaluation.models, self.keep_versions)
            self._keep_counts(window, store, None if evaluation.passing else serving)
        self.registry.prune()
        return RetrainResult(
            record, True, record["version"] if evaluation.passing else state.current
        )

    def _keep_counts(self, window: Window, store: CountStore, serving: Incumbent | None) -> None:
        """The days of a model that goes on `serving` stay too: this run may be an earlier day's."""
        others = serving.digests if serving and self.daily_counts != "never" else {}
        try:
            window.save()
            store.prune(others.keys() - set(self.schedule.days))
        except OSError as error:
            log.warning("the daily counts were not kept, so the next run reads more: %s", error)

    def _current(self, record: Record | None) -> Current:
        """A damaged model must not stop the run that replaces it."""
        if record is None:
            return Current()
        which, window = CANDIDATE if CANDIDATE in record["models"] else MODEL, record["window"]
        as_of = date.fromisoformat(window["as_of"])
        last_seen = date.fromisoformat(window["last_training" if which == CANDIDATE else "last"])
        digests = {  # an older record has none
            date.fromisoformat(day["date"]): int(day["digest"], 16)
            for day in window["days"]
            if "digest" in day
        }
        try:
            model, stand_in = (self.registry.model(record["version"], n) for n in (MODEL, which))
        except InputError as error:
            warning = f"the current model was not compared, because {error}"
            return Current(None, Incumbent(as_of, None, last_seen, digests), (warning,))
        return Current(model, Incumbent(as_of, stand_in, last_seen, digests))

    def _columns(self, current: Current, schema: pa.Schema) -> list[str]:
        """The new model's columns, and the current one's if the data still has them."""
        names = needed_columns(self.recipe.spec, schema)
        if current.model is not None:
            with suppress(InputError):
                names += current.model.fitted.encoding.predictor_columns(schema)
        return list(dict.fromkeys(names))

    def _evidence(self, window: Window) -> HoldoutData:
        if window.rows is None:
            return HoldoutData(None, None, NO_DAYS)
        encoding, _ = first_encoding(window.rows, self.recipe.spec)
        return HoldoutData(window.rows, encoding, profile_days(window.rows, encoding))

    def _model_settings(self) -> dict[str, Any]:
        spec, method, options, *_ = self.recipe
        return stated_settings(spec, options) | {"method": method.name}

    def _fingerprint(self, profile: DailyStatistics) -> str:
        digests = {day: profile.day(day).digest for day in self.schedule.days}
        return fingerprint(self._model_settings(), self.schedule, digests)

    def _decided(
        self, fingerprint: str, state: RegistryState, records: dict[str, Record]
    ) -> Record | None:
        """The version that already answers this very run.

        A promotion stands, also after a rollback, unless other data for the same day replaced it.
        A refusal stands while the thresholds and the current model do. A forced run is answered
        only by being the current model.
        """
        same = [each for each in reversed(records.values()) if each["fingerprint"] == fingerprint]
        current = records.get(state.current or "")
        if self.force or current in same:
            return current if current in same else None
        redone = current is not None and current["window"]["as_of"] == str(self.schedule.as_of)
        for record in same:
            if record["decision"] != "refused":
                return None if redone and record["version"] in state.promoted else record
            gate = asdict(Gate()) | record["config"]["gate"]  # an older record has fewer keys
            if (gate, record["parent"]) == (asdict(self.gate), state.current):
                return record
        return None

    def _record(
        self, evaluation: CandidateEvaluation, fingerprint: str, state: RegistryState
    ) -> Record:
        schedule, dates = self.schedule, self.dates
        days = {day: evaluation.evidence.profile.day(day) for day in schedule.days}
        final = evaluation.models.get(MODEL) or evaluation.models.get(CANDIDATE)
        return {
            "decision": "promoted" if evaluation.passing else "refused",
            "forced": evaluation.passing and bool(evaluation.reasons),
            "reasons": evaluation.reasons,
            "warnings": evaluation.warnings + (final.fitted.warnings if final else []),
            "parent": state.current,
            "models": list(evaluation.models),
            "metrics": evaluation.metrics,
            "window": {
                "as_of": str(schedule.as_of),
                "first": str(schedule.days[0]),
                "last_training": str(schedule.training[-1]),
                "last": str(schedule.days[-1]),
                "days": [
                    {"date": str(key), "rows": day.rows, "volume": day.volume}
                    | {"mean": day.response.mean if day.rows else None}
                    | {"digest": f"{day.digest:016x}"}
                    for key, day in days.items()
                ],
            },
            "config": {
                "data": {"path": self.data, "date_column": dates.name, "date_order": dates.order},
                "model": self._model_settings() | {"plan": self.recipe.plan},
                "retrain": {
                    "window_days": schedule.window_days,
                    "holdout_days": schedule.holdout_days,
                    "half_life_days": schedule.half_life_days,
                    "skip_days": list(map(str, schedule.skip_days)),
                    "keep_versions": self.keep_versions,
                    "daily_counts": self.daily_counts,
                },
                "gate": asdict(self.gate),
            },
            "fingerprint": fingerprint,
        }
