"""One run of the benchmark: what has been timed so far, and the bounds that it must meet."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks import workloads
from benchmarks.markdown import markdown
from benchmarks.processes import ROOT, Contender, mlh, race, submit
from mlh_spark.synthetic.content_match import FORMULA

PEERS = ROOT / "benchmarks" / "peers"
FLOOR = "benchmarks/peers/spark_floor.py"


@dataclass
class Bench:
    folder: Path
    repeats: int
    peer_limit: float
    done: dict[str, Contender] = field(default_factory=dict)
    bounds: list[tuple[str, float, str, bool]] = field(default_factory=list)

    def race(self, *contenders: Contender) -> list[Contender]:
        """Time the contenders that no earlier section has timed."""
        race([c for c in contenders if c.name not in self.done], self.repeats)
        return [self.done.setdefault(contender.name, contender) for contender in contenders]

    def at_most(self, what: str, value: float, bound: float) -> None:
        self.bounds.append((what, value, f"at most {bound:g}", value <= bound))

    def at_least(self, what: str, value: float, bound: float) -> None:
        self.bounds.append((what, value, f"at least {bound:g}", value >= bound))

    def log(self, scale: float = 1, hot_share: float = 0) -> Path:
        return workloads.log(self.folder, scale, hot_share)

    def fit(
        self, plan: str, log: Path | None = None, where: str = "", **spark: object
    ) -> Contender:
        """A fit that saves its model: on the local engine, or through spark-submit on a plan."""
        log = log or self.log()
        name = f"{plan}, {log.name}{where}"
        arguments = [log / "train", "--formula", FORMULA, "--overwrite", "--out", self.model(name)]
        if plan == "local":
            return Contender(name, mlh("fit", *arguments, "--engine", "local"))
        return Contender(
            name, submit("jobs/train.py", *arguments, "--plan", plan, "--json", **spark)
        )

    def floor(self, log: Path) -> Contender:
        return Contender(f"floor, {log.name}", submit(FLOOR, "count", log / "train"))

    def model(self, name: str) -> Path:
        return self.folder / "models" / name.replace(", ", "-")

    def r_peer(self, name: str, peer: str, *files: Path) -> Contender:
        out = self.folder / f"{peer}.json"
        command = ["Rscript", PEERS / "r_fit.R", peer, files[0], out, *files[1:]]
        return Contender(name, command, out, self.peer_limit)


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    print(markdown(header, rows) + "\n", flush=True)


def times(contenders: Sequence[Contender], base: Contender) -> None:
    rows = [
        [c.name, c.time_text, len(c.times), f"{c.seconds / base.seconds:.2f}"] for c in contenders
    ]
    table(["process", "median", "runs", f"÷ {base.name}"], rows)
