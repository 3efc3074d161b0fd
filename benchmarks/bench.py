"""One run of the benchmark: what has been timed so far, and the bounds that it must meet."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks import workloads
from benchmarks.markdown import markdown
from benchmarks.processes import ROOT, Contender, mlh, race, submit

PEERS = ROOT / "benchmarks" / "peers"
TIMINGS = "timings.jsonl"
FLOOR = "benchmarks/peers/spark_floor.py"


@dataclass
class Bench:
    folder: Path
    repeats: int
    peer_limit: float
    size: float = 1.0  # multiplies every log's scale
    earlier: dict[str, dict] = field(default_factory=dict)  # the timings of a run that is resumed
    done: dict[str, Contender] = field(default_factory=dict)
    bounds: list[tuple[str, float, str, bool]] = field(default_factory=list)

    def race(
        self, *contenders: Contender, repeats: int | None = None, however_long: bool = False
    ) -> list[Contender]:
        """Time the contenders that no earlier section has timed, and save their timings."""
        new = [one for one in contenders if one.name not in self.done]
        for one in new:
            vars(one).update(self.earlier.get(one.name, {}))
        race([one for one in new if not one.times], repeats or self.repeats, however_long)
        for one in new:
            self.done[one.name] = one
            figures = {key: vars(one)[key] for key in ("times", "peak", "result", "stopped")}
            with open(self.folder / TIMINGS, "a") as file:
                print(json.dumps({one.name: figures}), file=file)
        return [self.done[one.name] for one in contenders]

    def at_most(self, what: str, value: float, bound: float) -> None:
        self._check(what, value, f"at most {bound:g}", value <= bound)

    def at_least(self, what: str, value: float, bound: float) -> None:
        self._check(what, value, f"at least {bound:g}", value >= bound)

    def not_run(self, what: str) -> None:
        print(f"{what} is not installed, so its bounds are not checked.\n", flush=True)

    def _check(self, what: str, value: float, bound: str, held: bool) -> None:
        self.bounds.append((what, value, bound, held))
        print(f"{what}: {value:.5g}, bound {bound}{'' if held else ': MISSED'}.\n", flush=True)

    def log(self, scale: float = 1, kind: str = "pyramid") -> Path:
        return workloads.log(self.folder, scale * self.size, kind)

    def fit(
        self,
        plan: str,
        log: Path | None = None,
        where: str = "",
        formula: str | None = None,
        method: str = "ep",
        **spark: object,
    ) -> Contender:
        """A fit that saves its model: on the local engine, or through spark-submit on a plan."""
        log = log or self.log()
        name, formula = f"{plan}, {log.name}{where}", formula or workloads.truth(log)["formula"]
        out = self.model(name)
        arguments = [log / "train", "--formula", formula, "--method", method, "--out", out]
        if plan == "local":
            return Contender(name, mlh("fit", *arguments, "--engine", "local"), out=out)
        command = submit("jobs/train.py", *arguments, "--plan", plan, "--json", **spark)
        return Contender(name, command, out=out)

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
