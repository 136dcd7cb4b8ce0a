"""Guesses at an orbit with other images, or at another temperature."""

import numpy as np

from instnb.search.newton import Linearised, drift, extent
from instnb.theory.chain import spring_forces
from instnb.theory.instanton import Instanton
from instnb.units import Array

# Of the square of an orbit's size: a guess that shrinks further could pass through the saddle.
_SMALLEST = 0.01
# Orbits whose periods differ by this factor differ mainly in their time at rest. Their mean is a
# poor guess, from which Newton's method needs many steps.
_FAR_APART = 1.25


def arc_lengths(curve: Array) -> Array:
    """For each point of `curve` (n, D), the length that lies before it."""
    return np.append(0.0, np.cumsum(np.linalg.norm(np.diff(curve, axis=0), axis=1)))


def size(ring: Instanton) -> float:
    """βS₀, which grows all along a family, and stays if an orbit is run through in another time."""
    return ring.beta * ring.shortened_action


def log_size(path: Array) -> Linearised:
    """ln Σ|Δx|² over the links of a half ring. With a given P, that sum is proportional to βS₀."""
    total = float((np.diff(path, axis=0) ** 2).sum())
    return Linearised(float(np.log(total)), 2 * spring_forces(path) / total, 0.0)


def growth(ring: Instanton) -> tuple[float, Array]:
    """d ln(βS₀)/d ln β along the family of `ring`, and dx/d ln β."""
    change = drift(ring, ring.even_chain())
    return float(np.vdot(log_size(ring.path).by_path, change)), change


def extrapolate(path: Array, slope: float, change: Array, cooling: float) -> Array:
    """`path` after ln β has risen by `cooling`, given its `growth`.

    Near the crossover it is the square of an orbit's size that is linear in β.
    """
    size = np.sqrt(max(1 + slope * cooling, _SMALLEST))
    return np.asarray(path + 2 * (size - 1) / slope * change)


def resample(values: Array, count: int) -> Array:
    """`values` along a half ring, interpolated to `count` images."""
    return _interpolate(values, (np.arange(count) + 0.5) * len(values) / count - 0.5)


def between(before: Instanton, after: Instanton, share: float) -> tuple[Array, float]:
    """The path and the β that lie this `share` of the way from one orbit to a larger one."""
    beta = (1 - share) * before.beta + share * after.beta
    if after.beta > _FAR_APART * before.beta:
        return retime(before, beta, len(after.path)), beta
    # Near the top, β and E are linear in the square of the orbit's size.
    small, large = extent(before.path), extent(after.path)
    share *= (large + small) / (np.sqrt((1 - share) * small**2 + share * large**2) + small)
    return (1 - share) * resample(before.path, len(after.path)) + share * after.path, beta


def retime(ring: Instanton, beta: float, count: int) -> Array:
    """A guess at `beta`, which spends any extra time where `ring` is slowest."""
    links = np.diff(ring.path, axis=0, prepend=ring.path[:1], append=ring.path[-1:])
    speed = ((links[1:] + links[:-1]) ** 2).sum(axis=1) / 4
    force = (spring_forces(ring.path) ** 2).sum(axis=1)
    motion = speed / speed.max() + force / force.max()
    slowness = 1 / (motion + 1e-8)
    extra = len(ring.path) * max(beta / ring.beta - 1, 0)
    edges = np.concatenate([[0], np.cumsum(1 + extra * slowness / slowness.sum())])
    times = (np.arange(count) + 0.5) * edges[-1] / count
    return _interpolate(ring.path, np.interp(times, edges, np.arange(len(edges))) - 0.5)


def _interpolate(values: Array, indices: Array) -> Array:
    """Cubic interpolation at fractional `indices`, mirrored at both turning points."""
    padded = np.concatenate([values[1::-1], values, values[:-3:-1]])
    below = np.floor(indices).astype(int)
    t = (indices - below)[:, None]
    a, b, c, d = (padded[below + shift] for shift in (1, 2, 3, 4))
    bend = t * (t - 1) / 6 * ((2 - t) * (a - 2 * b + c) + (t + 1) * (b - 2 * c + d))
    return b + t * (c - b) + bend
