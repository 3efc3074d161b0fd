"""The optional compiled sweep (`_filter.c`), for whole subtrees with random intercepts.

It gives the numbers of `sweep.py` in two steps. Sweeps carry the response alone, which is all that
the sites need. The normal equations for β are added up once the sites converge, by a walk that
holds no node's columns but those on its present path.
"""

from types import ModuleType

import numpy as np

from mlh_spark.core.coded_matrix import CodedMatrix
from mlh_spark.core.compiled import compiled
from mlh_spark.core.sites import Marginal
from mlh_spark.core.sweep import LevelState, Point, SweepTotals
from mlh_spark.core.tree import Tree

MAX_DENSE = 64  # columns; from about here NumPy's matrix products are faster than the walk
_NOTHING = np.empty(0)


class ScalarFilter:
    def __init__(self, module: ModuleType, tree: Tree) -> None:
        self.module, self.levels = module, tree.levels
        self.links = [
            tuple(
                np.ascontiguousarray(part, np.int64) for part in (level.parent, level.groups.node)
            )
            for level in tree.levels
        ]
        self.shrinkage = [np.empty(len(level)) for level in tree.levels]  # of the last sweep

    @staticmethod
    def of(tree: Tree) -> "ScalarFilter | None":
        """None where the module is not built, or the tree is not one that it can sweep."""
        module, above = compiled("_filter"), tree.parents
        for depth, level in enumerate(tree.levels):
            groups, fixed = level.groups, level.groups.fixed
            dense = fixed.dense if isinstance(fixed, CodedMatrix) else fixed
            if groups.direction is not None or level.depth != depth or dense.shape[1] > MAX_DENSE:
                return None
            if not (_ascends(level.parent, above, 0) and _ascends(groups.node, len(level), 1)):
                return None
            above = len(level)
        return ScalarFilter(module, tree) if module else None

    def sweep(self, warm: list[LevelState], point: Point) -> tuple[list[LevelState], SweepTotals]:
        """`filter_up` and `smooth_down` of the response alone, so `gram` is 1 × 1."""
        arrays, states = [], []
        for links, (sites, old, last_move), shrinkage in zip(
            self.links, warm, self.shrinkage, strict=True
        ):
            new, move = Marginal(*np.empty((2, len(links[1])))), np.empty((2, len(links[1])))
            own = (sites.precision, sites.shift[0]) if sites else (_NOTHING, _NOTHING)
            past = *(old or (_NOTHING, _NOTHING)), _NOTHING if last_move is None else last_move
            given = map(np.ascontiguousarray, (*own, *past))
            arrays.append((*links, *given, *new, move, shrinkage))
            states.append(LevelState(sites, new, move if old else None) if sites else LevelState())
        count = len(arrays)
        sums = np.zeros((count, 6 + count))
        self.module.sweep(tuple(arrays), self._gammas(point), sums)

        log_determinant, explained, squares, trace, movement, recoil = sums.T[:6]
        depth = np.repeat(np.arange(len(point.bases)), [len(basis) for basis in point.bases])
        slope, below = np.concatenate(point.bases)[:, 0, 0], depth - depth[:, None]
        information = np.where(below >= 0, sums[depth[:, None], 6 + below], 0)
        all_sites = [state.sites for state in warm if state.sites]
        return states, SweepTotals(
            gram=np.array([[sum(sites.gram[0, 0] for sites in all_sites) - explained.sum()]]),
            log_determinant=log_determinant.sum(),
            squares=(slope * squares[depth])[:, None, None],
            trace=slope * trace[depth],
            information=information * np.outer(slope, slope),
            movement=movement.sum(),
            recoil=recoil.sum(),
            shape_score=sum(sites.shape_score for sites in all_sites),
            shape_information=sum(sites.shape_information for sites in all_sites),
        )

    def normal_equations(self, warm: list[LevelState], point: Point) -> np.ndarray:
        """`SweepTotals.gram` of the last sweep, but for its corner. The sites must have cells."""
        arrays, width, curvature = [], 1 + len(point.beta), np.zeros(())
        for level, links, state, shrinkage in zip(
            self.levels, self.links, warm, self.shrinkage, strict=True
        ):
            groups, weight, pull = level.groups, _NOTHING, _NOTHING
            if state.sites and state.sites.cells:
                groups, weight, pull, own = state.sites.cells
                curvature = curvature + own
            arrays.append((groups.kernel_arrays, *links, shrinkage, weight, pull))
        gram = np.zeros((width, width))
        self.module.normal_equations(tuple(arrays), width, (self._gammas(point), gram))
        if isinstance(fixed := self.levels[-1].groups.fixed, CodedMatrix):
            gram[1:] = fixed.basis.T @ gram[1:]
            gram[:, 1:] = gram[:, 1:] @ fixed.basis
        gram[1:, 1:] += curvature
        return gram

    def _gammas(self, point: Point) -> np.ndarray:
        return np.array([gamma[0, 0] for gamma in point.gammas], float)


def _ascends(index: np.ndarray, count: int, least_step: int) -> bool:
    """Whether these are places among `count`, in order."""
    if not len(index):
        return True
    return bool(index[0] >= 0 and index[-1] < count and (np.diff(index) >= least_step).all())
