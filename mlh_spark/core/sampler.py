"""One Markov chain over the coefficients, the node effects and the variances.

The chain's state is the variances and the normal numbers z of a whole-tree draw. It alternates:

- z given the variances. For a Gaussian response the draw is exact. For counts the sites are only
  near the likelihood, so Hamiltonian steps, which solve the Gaussian part exactly, and a Metropolis
  test make up the *remainder*. That is exact for any counts and weights.
- Each variance given z, by Metropolis. Holding z holds a node's value where the data fix it, and
  its standardised step where they do not: node by node, the blend that interweaving aims at. For
  a Gaussian response it integrates β and the effects out.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlh_spark.core.families import Family
from mlh_spark.core.whitening import Draw, Reference, Whitening

LONGEST_FLIGHT = 32  # leapfrog steps
FLIGHT_ACCEPTANCE, VARIANCE_ACCEPTANCE = 0.8, 0.3
MODE = 0.95  # proposals have two modes, at ± this, which wastes fewer on tiny moves
TICK = 2.0**-16  # log variances start on this lattice, so that rounding cannot part two engines


@dataclass(frozen=True)
class Target:
    """The posterior. Its variances are those of `depths`, then a Gaussian's residual variance."""

    family: Family
    reference: Reference
    depths: list[int]
    shape: float  # of each precision's gamma prior
    rate: float
    rows: float
    scatter: float  # a Gaussian's sum of squares within cells

    @property
    def gaussian(self) -> bool:
        return self.family.name == "gaussian"

    def at(self, logs: np.ndarray) -> tuple[Whitening, float]:
        """The map at these log variances, and their log density but for the remainder."""
        gammas, variances = np.zeros(len(self.reference.sites)), np.exp(logs)
        unit = variances[-1] if self.gaussian else 1.0
        gammas[self.depths] = variances[: len(self.depths)] / unit
        whitening = Whitening(self.reference, gammas, unit)
        density = whitening.log_mass - (self.shape * logs + self.rate / variances).sum()
        return whitening, density - (self.rows * np.log(unit) + self.scatter / unit) / 2

    def remainder(self, draw: Draw) -> tuple[float, Draw]:
        """The log-likelihood less the sites' quadratic, and its gradient."""
        tree, beta, change = self.reference.tree, self.reference.beta, draw.change
        value, slope = 0.0, np.zeros(len(change))
        slopes = [np.zeros(len(level)) for level in tree.levels]
        for level, sites in zip(tree.levels, self.reference.sites, strict=True):
            if sites is None:
                continue
            groups = level.groups
            effect = draw.effects[level.depth].take(groups.node)
            predictor = groups.predictor(beta + change) + effect.take(groups.group)
            cumulant, mean = self.family.canonical.on_grid(predictor[None, None], np.zeros((1, 1)))
            residual = groups.total - groups.size * mean[0, 0]
            shift = sites.shift[0] - change @ sites.shift[1:]
            curved, bent = sites.precision * effect, sites.gram[1:, 1:] @ change
            value += groups.total @ predictor - groups.size @ cumulant[0, 0]
            value -= (shift - curved / 2) @ effect + (sites.gram[0, 1:] - bent / 2) @ change
            slopes[level.depth][groups.node] = groups.sum(residual) - shift + curved
            slope += np.bincount(groups.pattern, residual, len(groups.fixed)) @ groups.fixed
            slope -= sites.gram[0, 1:] - bent - sites.shift[1:] @ effect
        return value, Draw(slope, slopes)


class ChainState(NamedTuple):
    logs: np.ndarray
    whitening: Whitening
    density: float  # see `Target.at`
    z: np.ndarray
    remainder: float
    gradient: Draw


def run_chain(
    target: Target, start: np.ndarray, warm_up: int, draws: int, seed: tuple[int, int]
) -> np.ndarray:
    """(draws, p + variances) β, then the sds. `start` holds log variances to scatter about.

    The proposals' lengths adapt during the warm-up only.
    """
    rng = np.random.default_rng(seed)
    logs = np.round(start / TICK) * TICK + rng.normal(0, 0.5, len(start))
    whitening, density = target.at(logs)
    state = _state(target, logs, whitening, density, rng.normal(0, 0.5, whitening.size))
    lengths = np.full(1 + len(logs), 0.3)
    wanted = np.array([FLIGHT_ACCEPTANCE, *[VARIANCE_ACCEPTANCE] * len(logs)])
    accepted, kept = np.zeros(len(lengths)), []
    for sweep in range(warm_up + draws):
        with np.errstate(over="ignore", invalid="ignore"):  # a flight that diverges is rejected
            state, accepted[0] = _move_effects(target, state, lengths[0], rng)
            for place, length in enumerate(lengths[1:]):
                state, accepted[1 + place] = _move_variance(target, state, place, length, rng)
        if sweep < warm_up:
            lengths *= np.exp((accepted - wanted) * 2 / (sweep + 4) ** 0.6)
            lengths[0] = min(lengths[0], np.pi / 2)
        else:
            beta = target.reference.beta + state.whitening.draw(state.z).change
            kept.append(np.append(beta, np.exp(state.logs / 2)))
    return np.array(kept)


def _state(
    target: Target, logs: np.ndarray, whitening: Whitening, density: float, z: np.ndarray
) -> ChainState:
    if target.gaussian:  # its sites are exact
        return ChainState(logs, whitening, density, z, 0.0, Draw(np.zeros(0), []))
    return ChainState(logs, whitening, density, z, *target.remainder(whitening.draw(z)))


def _move_effects(
    target: Target, state: ChainState, length: float, rng: np.random.Generator
) -> tuple[ChainState, bool]:
    """Fly for a quarter turn, after which z would be independent if the sites were exact."""
    velocity = rng.standard_normal(len(state.z))
    if target.gaussian:
        return state._replace(z=velocity), True
    angle = length * rng.uniform(0.7, 1.2)
    energy = (state.z @ state.z + velocity @ velocity) / 2 - state.remainder
    moved, force = state, state.whitening.pull_back(state.gradient)
    for _ in range(int(np.clip(round(np.pi / 2 / angle), 1, LONGEST_FLIGHT))):
        velocity = velocity + angle / 2 * force
        z = np.cos(angle) * moved.z + np.sin(angle) * velocity
        velocity = np.cos(angle) * velocity - np.sin(angle) * moved.z
        moved = _state(target, state.logs, state.whitening, state.density, z)
        force = state.whitening.pull_back(moved.gradient)
        velocity += angle / 2 * force
    gain = energy - (moved.z @ moved.z + velocity @ velocity) / 2 + moved.remainder
    return _metropolis(state, moved, gain, rng)


def _move_variance(
    target: Target, state: ChainState, place: int, length: float, rng: np.random.Generator
) -> tuple[ChainState, bool]:
    logs = state.logs.copy()
    logs[place] += length * rng.normal(MODE if rng.random() < 0.5 else -MODE, (1 - MODE**2) ** 0.5)
    try:
        moved = _state(target, logs, *target.at(logs), state.z)
    except np.linalg.LinAlgError:  # so far out in a tail that the filter has no digits left
        return state, False
    gain = moved.density + moved.remainder - state.density - state.remainder
    return _metropolis(state, moved, gain, rng)


def _metropolis(
    state: ChainState, moved: ChainState, gain: float, rng: np.random.Generator
) -> tuple[ChainState, bool]:
    return (moved, True) if gain > -rng.exponential() else (state, False)
