"""What a search does differently with several trees: it chooses a solver, and goes in two stages.

Belief propagation is cheap and brings it near. The exact solver, or the iterative one's probes,
take the last steps.
"""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mlh_spark.core.crossed.solver import LEAST_PROBES, Accuracy, CrossedSolver
from mlh_spark.errors import InputError
from mlh_spark.methods.layout import Layout
from mlh_spark.methods.search import maximise, solve
from mlh_spark.methods.steps import Derivatives, Evaluate, SearchResult, Space, inverse

log = logging.getLogger(__name__)

MAX_DENSE = 8_000  # effects outside the main tree; the exact solver then needs about 4 GB
MAX_PROBES = 256
PROBE_VALUES = 2**20  # groups × probes that cost next to nothing
# The probes' error in a variance may be this many of its standard errors, or this share of it.
PROBE_ERROR, PROBE_SHARE = 0.07, 0.007
# The length of a stage's last step, in standard errors. About a fifth of it is left afterwards.
ROUGH_GOALS = {"exact": 0.5, "iterative": 10.0}
GOALS = {"exact": 0.1, "iterative": 0.05}
SMALL_GOAL = 0.005
ROUGH_STEPS, FIRST_NOISE = 30, 0.3
SMALL = 20_000  # groups × trees, up to which evaluations are too cheap to be worth saving

# The cost model, in seconds on a core or two.
COLUMN_SECONDS = 5e-10  # of one dense column, for each group and tree
FACTOR_SECONDS = 7e-11  # of the dense factor, times the cube of its size
ITERATIVE_SECONDS = 4e-6  # of a whole iterative fit, for each group and tree
EXACT_SWEEPS = {True: 6, False: 30}  # by whether the response is Gaussian
AFFORDABLE = 3.0  # what exactness is worth on any data
QUICK = 0.01  # a sweep so short that neither the first stage nor a loose goal is worth having


@dataclass(frozen=True)
class CrossedSearch:
    solver: CrossedSolver
    name: str  # exact or iterative
    quick: bool
    small: bool
    gaussian: bool

    @staticmethod
    def of(
        solver: CrossedSolver, wanted: str, layout: Layout, gaussian: bool, seed: int
    ) -> "CrossedSearch":
        """Choose the solver, and say why."""
        sizes = {number: span.stop - span.start for number, span in solver.nodes.levels}
        effects = sum(len(block.terms) * sizes.get(block.depth, 0) for block in layout.blocks)
        visits = solver.groups * (1 + len(solver.nodes.trees)) * layout.terms
        sweep = COLUMN_SECONDS * visits * effects + FACTOR_SECONDS * effects**3
        dense, iterative = EXACT_SWEEPS[gaussian] * sweep, ITERATIVE_SECONDS * visits
        outside = f"the trees beside the largest have {effects:,} effects"
        if wanted == "exact" and effects > MAX_DENSE:
            raise InputError(
                f"{outside}, and --solver exact takes at most {MAX_DENSE:,}; use --solver iterative"
            )
        name, reason = wanted, "it was asked for"
        if wanted == "auto":
            affordable = dense <= max(AFFORDABLE, iterative) and effects <= MAX_DENSE
            name = "exact" if affordable else "iterative"
            reason = f"{outside}, too many to factorise densely at each step"
            reason = f"{outside}, few enough to factorise densely" if affordable else reason
        log.info("solver %s, because %s", name, reason)
        count = np.clip(PROBE_VALUES // visits // 16 * 16, LEAST_PROBES, MAX_PROBES)
        solver.probes = solver.probes._replace(size=int(count), seed=seed)
        quick = name == "exact" and sweep < QUICK
        solver.full_accuracy = Accuracy.EXACT if name == "exact" else Accuracy.PROBED
        solver.accuracy = solver.full_accuracy if quick else Accuracy.ROUGH
        return CrossedSearch(solver, name, quick, visits <= SMALL, gaussian)

    def maximise(self, evaluate: Evaluate, x: np.ndarray, space: Space) -> SearchResult:
        """`search.maximise`. It leaves the solver at its full accuracy."""

        solver, consistent = self.solver, self.gaussian and self.name == "exact"

        def by_gradient(x: np.ndarray, noise: float) -> Derivatives:
            """Probes and the correction for skewness give no value whose gradient they are."""
            slope = evaluate(x, max(noise, space.least_goal / 2))._replace(rounding=np.inf)
            return slope._replace(noise=np.inf) if self.warnings() else slope

        if self.quick:
            return maximise(evaluate if consistent else by_gradient, x, space)
        space, steps = replace(space, least_goal=ROUGH_GOALS[self.name]), []
        if solver.accuracy is Accuracy.ROUGH:
            rough = solve(by_gradient, x, space, ROUGH_STEPS)
            x, steps = rough.x if rough.converged else x, rough.steps
        solver.accuracy = solver.full_accuracy
        space.least_goal = SMALL_GOAL if self.small else GOALS[self.name]
        if consistent:
            outcome = maximise(evaluate, x, space)
            return outcome._replace(steps=steps + outcome.steps)
        # Secant updates would learn these gradients' noise. One step shows how many probes to take.
        outcome = solve(by_gradient, x, space, 1, FIRST_NOISE)
        more = self._add_probes(outcome, space, 1.0) or not outcome.converged
        while more:
            steps = steps + outcome.steps
            outcome = solve(by_gradient, outcome.x, space, noise=FIRST_NOISE / 3)
            more = outcome.converged and self._add_probes(outcome, space, 1.5)
        return outcome._replace(steps=steps + outcome.steps)

    def warnings(self) -> list[str]:
        if self.name == "exact" or not self.solver.iterative.gradients.failures:
            return []
        return [
            "the iterative solver's conjugate gradients did not converge, so the effects are not "
            "at their posterior means; try --solver exact, or leave out a level that nearly "
            "repeats one of another hierarchy"
        ]

    def diagnostics(self, theta: np.ndarray) -> dict[str, Any]:
        """JSON values for the model. Call it straight after the fit."""
        found: dict[str, Any] = {"sweeps": self.solver.sweeps, "passes": self.solver.passes}
        if self.name == "iterative":
            # The derivative of the log determinant in the log of a common factor of the variances
            # is θ'trace. Belief propagation's error in that adds up to its error in the value, over
            # the factors for which the data outweigh the prior.
            corrections = self.solver.corrections
            gap = abs(theta @ corrections.mean(axis=1)) if corrections.size else 0.0
            gap *= max(np.log1p(self.solver.signal_to_noise) / 2, 1)
            found |= {"probes": self.solver.probes.size, "log_likelihood_error": float(gap)}
        return found

    def _add_probes(self, outcome: SearchResult, space: Space, margin: float) -> bool:
        """Take more probes if their error is `margin` times too large, and say whether it was."""
        probes, corrections = self.solver.probes, self.solver.corrections
        if self.name == "exact" or probes.size == MAX_PROBES or not corrections.size:
            return False
        first = len(outcome.x) - len(space.layout)
        own = slice(first, first + len(corrections))
        covariance = inverse(outcome.slope.information)[own, own]
        error = (covariance @ corrections / 2).std(axis=1, ddof=1) / np.sqrt(probes.size)
        allowed = PROBE_ERROR * np.sqrt(np.diag(covariance)), PROBE_SHARE * np.abs(outcome.x[own])
        excess = (error / np.maximum(*allowed)).max()
        if not excess > margin:
            return False
        size = int(min(np.ceil(probes.size * excess**2 / 16) * 16, MAX_PROBES))
        log.info("%d probes leave too large an error; taking %d", probes.size, size)
        self.solver.probes = probes._replace(size=size)
        return True
