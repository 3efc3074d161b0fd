"""The settings of a retraining run. Each is a flag of `mlh retrain` and a key of its file."""

from dataclasses import dataclass
from datetime import date, timedelta

from mlh_spark.errors import InputError


@dataclass(frozen=True)
class Gate:
    """When a candidate is refused. A `z` is a number of standard errors."""

    max_missing_days: int = 0
    max_volume_ratio: float = 4.0
    max_rate_ratio: float = 2.0
    max_mean_shift: float = 1.0
    min_key_ratio: float = 0.1
    day_z: float = 4.0
    loss_z: float = 3.0
    loss_tolerance: float = 0.001


@dataclass(frozen=True)
class Schedule:
    """Which days a run reads, and how it uses them."""

    as_of: date
    window_days: int = 21
    holdout_days: int = 1
    half_life_days: float | None = None
    skip_days: tuple[date, ...] = ()

    def __post_init__(self) -> None:
        if self.holdout_days >= len(self.days):
            raise InputError(
                f"holdout_days = {self.holdout_days} leaves none of the window's "
                f"{len(self.days)} day(s) to fit on; raise window_days"
            )

    @property
    def days(self) -> list[date]:
        window = (self.as_of - timedelta(age) for age in reversed(range(self.window_days)))
        return [day for day in window if day not in self.skip_days]

    @property
    def training(self) -> list[date]:
        return self.days[: -self.holdout_days]

    @property
    def holdout(self) -> list[date]:
        return self.days[-self.holdout_days :]
