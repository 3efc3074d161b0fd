"""What the data cannot tell: checks before a fit, and notes after it."""

from dataclasses import replace

import numpy as np

from mlh_spark.core.convergence import SweepRequest
from mlh_spark.core.families.gaussian import weighted_rows
from mlh_spark.core.sites import Exact
from mlh_spark.encoding.frozen import Encoding
from mlh_spark.errors import InputError
from mlh_spark.methods.confounding import without_confounding
from mlh_spark.methods.layout import Block, Layout, spanned
from mlh_spark.methods.problem import Estimate, Forest, Problem
from mlh_spark.methods.search import MAX_VARIANCE


def estimable(layout: Layout, forest: Forest, encoding: Encoding) -> tuple[Layout, list[str]]:
    """Hold at 0 each variance that the data cannot estimate, and say why."""
    dropped, reasons = [], []
    for block in layout.blocks:
        if reason := _why_not(block, layout, forest, encoding):
            name = encoding.levels[block.depth - 1].name
            dropped.append(block)
            reasons.append(f"the variance of level {name!r} cannot be estimated: {reason}")
    reasons = list(dict.fromkeys(reasons))
    if len(dropped) == len(layout.blocks):
        raise InputError("; ".join(reasons))
    layout, warnings = layout.without(dropped), [f"{reason}; it is held at 0" for reason in reasons]
    if encoding.random_names == ["Intercept"]:
        return layout, warnings

    layout, absorbed = _without_absorbed_terms(layout, forest, encoding)
    layout, confounded = without_confounding(layout, forest, encoding, _trials(forest, encoding))
    if not layout.blocks:
        raise InputError("; ".join(confounded))
    return layout, warnings + absorbed + confounded


def _trials(forest: Forest, encoding: Encoding) -> float | None:
    """How many rows or trials have noise of their own. A count's noise follows from its mean."""
    if encoding.family == "poisson":
        return None
    statistics = forest.statistics
    weighted = statistics.size.sum()
    if encoding.family == "gaussian":
        weighted = weighted_rows(statistics.constant)
    return float(max(statistics.rows.sum(), weighted))


def _without_absorbed_terms(
    layout: Layout, forest: Forest, encoding: Encoding
) -> tuple[Layout, list[str]]:
    """Take out of each block the terms for which the fixed effects have a value in every group."""
    blocks, warnings = [], []
    for block in layout.blocks:
        few = forest.statistics.nodes[block.depth] <= len(forest.statistics.reach)
        tried = block.terms if few and len(block.terms) > 1 else ()
        absorbed = [term for term in tried if _absorbed(block.part([term]), layout, forest)]
        kept = [term for term in block.terms if term not in absorbed]
        blocks += [block.part(kept) if absorbed else block] if kept else []
        warnings += [
            f"the variance of {encoding.random_names[term]!r} at level "
            f"{encoding.levels[block.depth - 1].name!r} cannot be estimated: the fixed effects "
            "already give each of its groups its own value; it is held at 0"
            for term in absorbed
        ]
    return replace(layout, blocks=tuple(blocks)), warnings


def _why_not(block: Block, layout: Layout, forest: Forest, encoding: Encoding) -> str | None:
    statistics, depth, levels = forest.statistics, block.depth, encoding.levels
    nodes, (rows, size) = statistics.nodes[depth], statistics.reaching[:, depth]
    if nodes == 1:
        return "it has a single group"
    for above in layout.blocks:
        parent = levels[above.depth - 1]
        if above.depth >= depth or parent.tree != levels[depth - 1].tree:
            continue
        same_rows = np.isclose(statistics.reaching[0, above.depth], rows, rtol=1e-12, atol=0.0)
        repeats = statistics.nodes[above.depth] == nodes and same_rows
        if repeats and set(block.terms) <= set(above.terms):
            return f"it repeats {parent.name!r}, one group in each, so that level gets their sum"
    trials = size if encoding.family == "binomial" else _trials(forest, encoding)
    if trials is not None and np.isclose([rows, trials], nodes, rtol=1e-12, atol=0.0).all():
        return "each of its groups has one row, so it cannot be told from that row's own noise"
    if nodes <= len(statistics.reach) and _absorbed(block, layout, forest):
        return "the fixed effects already give each of its groups its own value"
    return None


def _spans_groups(block: Block, layout: Layout, forest: Forest) -> bool:
    """A first test for `_absorbed` that smooths no columns, which is slow where there are many.

    If the columns span each group's indicator, a huge variance takes as many dimensions from them.
    """
    alone, beta = replace(layout, blocks=(block,)), np.zeros(len(forest.statistics.reach))
    points = (alone.point(beta, alone.uniform(variance)) for variance in (0, 1e30))
    before, after = (
        forest.converge_sites(SweepRequest(point, Exact(), restart=True)).gram[1:, 1:]
        for point in points
    )
    lost = len(beta) - np.trace(np.linalg.solve(before, after))
    return not lost < forest.statistics.nodes[block.depth] - 0.01


def _absorbed(block: Block, layout: Layout, forest: Forest) -> bool:
    """Whether least squares on the fixed columns leaves nothing of the block's own columns."""
    if (
        forest.coordinates.coded
        and layout.terms == len(forest.coordinates.trees) == 1
        and not _spans_groups(block, layout, forest)
    ):
        return False
    alone = Layout(layout.levels, layout.terms, (block,))
    point = alone.point(np.zeros(len(forest.statistics.reach)), alone.uniform(0), all_columns=True)
    totals = forest.converge_sites(SweepRequest(point, Exact(), restart=True))
    explained = np.einsum(
        "aij,ij->a", totals.squares[:, 1:, 1:], np.linalg.inv(totals.gram[1:, 1:])
    )
    return bool((totals.trace - explained) @ alone.uniform(1) < 1e-9 * totals.trace.max())


def remarks(problem: Problem, estimate: Estimate, encoding: Encoding) -> list[str]:
    """What a reader of the estimates must know: non-convergence and boundaries."""
    notes = _separated_references(problem, encoding)
    theta = estimate.parameters.theta
    if not estimate.converged:
        notes.append("the fit did not converge; do not rely on these estimates")
    for block, matrix in zip(problem.layout.blocks, problem.layout.matrices(theta), strict=True):
        name = encoding.levels[block.depth - 1].name
        terms = ", ".join(encoding.random_names[term] for term in block.terms)
        rank = spanned(matrix).shape[1]
        if rank == 0:
            notes.append(f"level {name!r} shows no variance in {terms}: its sd is estimated as 0")
        elif rank < len(matrix):
            notes.append(
                f"the covariance of {terms} at level {name!r} is singular: the data show "
                f"variation in only {rank} of its {len(matrix)} directions"
            )
        if estimate.residual_variance is None and matrix.max() > MAX_VARIANCE / 10:
            notes.append(
                f"the variance of level {name!r} grows without bound: its groups separate the "
                "response"
            )
    return notes


def _separated_references(problem: Problem, encoding: Encoding) -> list[str]:
    """A reference category has no coefficient, so the warning on separation cannot name it."""
    if problem.prior is None or not encoding.factors:
        return []
    parts = [column.parts for column in encoding.fixed_columns]
    to_solver, directions = (
        np.linalg.inv(problem.forest.coordinates.fixed),
        problem.prior.directions,
    )
    notes = []
    for variable, labels in encoding.categories.items():
        others = {frozenset([(variable, place)]) for place in range(1, len(labels))}
        if others and others | {frozenset()} <= set(parts):
            only_reference = to_solver @ [(not each) - (each in others) for each in parts]
            outside = only_reference - directions @ (only_reference @ directions)
            if np.linalg.norm(outside) < 1e-4 * np.linalg.norm(only_reference):
                notes.append(
                    f"the separated rows include all those where {variable.name!r} is "
                    f"{labels[0]!r}, its reference category"
                )
    return notes
