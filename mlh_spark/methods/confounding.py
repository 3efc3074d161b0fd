"""Variances of vector effects that the design cannot tell apart, whatever the responses.

The rows' covariance is Σ θ_a K_a, with the rows' own noise as one more term. θ can be estimated
just if those matrices are linearly independent. Their inner products are the information at θ = 0,
so one sweep gives them. Only which nodes and directions occur matters, so each counts once.
A sweep has no products between the levels of different trees, so each tree is judged alone.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mlh_spark.core.convergence import SweepRequest
from mlh_spark.core.sites import SiteInputs, Sites
from mlh_spark.core.sweep import Point
from mlh_spark.encoding.frozen import Encoding
from mlh_spark.methods.layout import Block, Layout, units
from mlh_spark.methods.problem import Forest
from mlh_spark.methods.steps import variance_information

DEPENDENT = 1e-11  # an eigenvalue of the inner products, scaled to a unit diagonal

Held = dict[tuple[int, int], tuple[str, bool]]
"""By depth and term: what is held at 0, and whether the rows' noise is the cause."""


@dataclass(frozen=True)
class _UnitSites:
    """Precision 1 for each node and direction. The sites' constant counts them."""

    warm_up: None = field(default=None, init=False)

    def sites(self, inputs: SiteInputs) -> Sites:
        count, width = len(inputs.groups), 1 + len(inputs.beta)
        gram = np.zeros((width, width))
        gram[0, 0] = count
        return Sites(inputs.beta, np.ones(count), np.zeros((width, count)), gram)


class InnerProducts(NamedTuple):
    """tr(K_a K_b) for an orthonormal basis of each level's Γ. The rows' own noise comes last."""

    bases: list[np.ndarray]  # for each depth (d, q, q)
    products: np.ndarray
    trees: list[int]  # of each level

    @staticmethod
    def of(layout: Layout, forest: Forest, trees: list[int]) -> "InnerProducts":
        bases = [_probed_basis(layout, depth) for depth in range(layout.levels + 1)]
        beta, gammas = np.zeros(len(forest.statistics.reach)), layout.gammas(np.zeros(len(layout)))
        request = SweepRequest(Point(beta, gammas, bases), _UnitSites(), restart=True)
        totals = forest.converge_sites(request)
        trace, count = totals.trace[None], totals.gram[:1, :1]
        products = np.block([[2 * variance_information(totals), trace.T], [trace, count]])
        return InnerProducts(bases, products, trees)

    @property
    def sites(self) -> float:
        """How many pairs of a node and a direction occur."""
        return float(self.products[-1, -1])

    def weights(self, depth: int, matrices: np.ndarray) -> np.ndarray:
        """Some values of one level's Γ, each as a combination of all the K."""
        first, own = sum(map(len, self.bases[:depth])), self.bases[depth]
        rows = np.zeros((len(matrices), len(self.products)))
        rows[:, first : first + len(own)] = np.einsum("aij,bij->ab", matrices, own)
        return rows

    def independent(self, blocks: Sequence[Block], noise: bool) -> bool:
        """Whether the data can tell these blocks' parameters apart, and from the noise."""
        own_noise = [np.eye(len(self.products))[-1:] / np.sqrt(self.sites)] if noise else []
        for tree in {self.trees[block.depth - 1] for block in blocks}:
            parts = [self._scaled(block) for block in blocks if self.trees[block.depth - 1] == tree]
            rows = np.vstack(parts + own_noise)
            if not np.linalg.eigvalsh(rows @ self.products @ rows.T)[0] > DEPENDENT:
                return False
        return True

    def _scaled(self, block: Block) -> np.ndarray:
        """A block's `weights`, in units in which its variances' K have a length of at most 1."""
        size = len(block.terms)
        rows = self.weights(block.depth, block.frame @ units(size) @ block.frame.T)
        left, right = np.triu_indices(size)
        lengths = np.abs(rows[left == right]) @ np.sqrt(np.abs(np.diag(self.products)))
        return rows / np.maximum(np.sqrt(lengths[left] * lengths[right]), 1e-150)[:, None]

    def is_constant(self, depth: int, intercept: np.ndarray, slope: np.ndarray) -> bool:
        """Whether Z'Z of these two columns is singular in every node of a level."""
        rows = self.weights(depth, _pair_basis(intercept, slope))
        products = rows @ self.products @ rows.T
        determinants = products[1, 1] - 2 * products[0, 2]  # Σ h₀₀ h₁₁ − h₀₁²
        return bool(determinants <= DEPENDENT * np.sqrt(products[0, 0] * products[2, 2]))


def without_confounding(
    layout: Layout, forest: Forest, encoding: Encoding, observations: float | None
) -> tuple[Layout, list[str]]:
    """Hold at 0 the correlations, or else the variances, that earlier terms make redundant.

    Parameters
    ----------
    layout : Layout
        The variance parameters that were asked for.
    forest : Forest
        The data.
    encoding : Encoding
        For the names of levels and terms.
    observations : float or None
        The rows or trials, if their own noise must be told from the effects.

    Returns
    -------
    Layout, list of str
        What can be estimated, and a warning for each term that lost something. A slope that is
        constant within its groups gets a warning in any case.
    """
    products = InnerProducts.of(layout, forest, [level.tree for level in encoding.levels])
    noise = observations is not None and observations < products.sites + 0.5
    names = encoding.random_names
    constant = [
        (depth, term)
        for depth, term, pair in _slopes(layout, names)
        if products.is_constant(depth, *pair)
    ]
    blocks, held = list(layout.blocks), Held()
    if not products.independent(blocks, noise):
        blocks, held = _largest_estimable(layout, products, noise, names, constant)

    warnings = []
    for depth, term in dict.fromkeys([*held, *constant]):
        level, name = encoding.levels[depth - 1].name, names[term]
        cause = f"{name!r} is constant within each of its groups"
        if (depth, term) not in held:
            warnings.append(
                f"level {level!r} can show no slope of {name!r}: {cause}, so that term only lets "
                "the groups' variance change with it; take it out of that term unless that is meant"
            )
            continue
        what, needs_noise = held[depth, term]
        if (depth, term) not in constant:
            cause = f"its groups show too little of {name!r} to tell it from the other effects"
            if needs_noise:
                cause = f"its groups have too few rows to tell {name!r} from the rows' own noise"
        warnings.append(
            f"the variances of level {level!r} cannot all be estimated: {cause}; the {what} of "
            f"{name!r} is held at 0 there, which the data cannot check, so simplify that term"
        )
    return replace(layout, blocks=tuple(blocks)), warnings


def _largest_estimable(
    layout: Layout,
    products: InnerProducts,
    noise: bool,
    names: Sequence[str],
    constant: Sequence[tuple[int, int]],
) -> tuple[list[Block], Held]:
    """Add the terms one by one: the intercepts first, and the constant slopes last."""
    joined: dict[int, Block] = {}  # by the place of the block that each is a part of
    alone: list[Block] = []
    held = {}
    order = sorted(
        ((block.depth, term) in constant, names[term] != "Intercept", place, term)
        for place, block in enumerate(layout.blocks)
        for term in block.terms
    )
    for *_, place, term in order:
        block = layout.blocks[place]
        earlier = joined[place].terms if place in joined else ()
        grown = joined | {place: block.part(sorted([*earlier, term]))}
        if products.independent([*grown.values(), *alone], noise):
            joined = grown
            continue
        needs_noise = products.independent([*grown.values(), *alone], False)
        # Uncorrelated, a constant slope's variance would pass for a slope's, and one that is
        # confounded with the noise could take all of the residual variance.
        single, hopeless = block.part([term]), needs_noise or (block.depth, term) in constant
        if not hopeless and products.independent([*joined.values(), *alone, single], noise):
            alone.append(single)
            held[block.depth, term] = "correlation", needs_noise
        else:
            held[block.depth, term] = "variance", needs_noise
    return sorted([*joined.values(), *alone], key=lambda block: block[:2]), held


def _slopes(
    layout: Layout, names: Sequence[str]
) -> Iterator[tuple[int, int, tuple[np.ndarray, np.ndarray]]]:
    """Each slope on a level with an intercept: its depth and term, and the two columns."""
    for depth in range(1, layout.levels + 1):
        columns = _columns(layout, depth)
        first = next(iter(columns), None)
        if first is not None and names[first] == "Intercept":
            for term in list(columns)[1:]:
                yield depth, term, (columns[first], columns[term])


def _columns(layout: Layout, depth: int) -> dict[int, np.ndarray]:
    """A level's terms in order, each as a vector in the solver's coordinates."""
    blocks = [block for block in layout.blocks if block.depth == depth]
    pairs = (zip(block.terms, (block.frame @ block.root).T, strict=True) for block in blocks)
    return dict(sorted((pair for some in pairs for pair in some), key=lambda pair: pair[0]))


def _pair_basis(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    frame = np.linalg.qr(np.column_stack([first, second]))[0]
    return frame @ units(2) @ frame.T


def _probed_basis(layout: Layout, depth: int) -> np.ndarray:
    """Spans a level's own Γ, and each covariance of its first term with another."""
    own, columns = layout.bases[depth], list(_columns(layout, depth).values())
    if len(own) == len(units(len(columns))):
        return own
    pairs = [_pair_basis(columns[0], column) for column in columns[1:]]
    spanning = np.concatenate([own, *pairs]).reshape(-1, layout.terms**2)
    _, lengths, axes = np.linalg.svd(spanning, full_matrices=False)
    return axes[lengths > 1e-9].reshape(-1, layout.terms, layout.terms)
