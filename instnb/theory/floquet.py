"""Stability parameters without ever forming the monodromy matrix.

The ring is cut into segments short enough that each one's transfer matrix is well
conditioned. Orthogonal iteration through them sorts the solutions by their growth, and the
eigenvalues are then read from windows of similar size, so none drowns in a larger one.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import lapack

from instnb.errors import InputError, InstantonError
from instnb.limits import as_numbers, require_memory
from instnb.units import Array

Complex = NDArray[np.complex128]
Window = tuple[int, int, int, int]

# All four are logarithms of growth factors. Rounding grows with that of a product of segments.
_PER_SEGMENT, _PER_PRODUCT = 4.0, 10.0
_WINDOW = 6.0
_MARGIN = 8.0
_LEAK = 1e-12
# Each sweep shrinks the leaks by exp(−_MARGIN). One that is left after these is rounding, as
# between the two halves of a zero mode, and its window is widened instead.
_MAX_SWEEPS = 12
# Segments are made so many at a time, since all of them take many times the ring's memory.
_AT_ONCE = 16


def stability_parameters(hessians: ArrayLike, beta: float) -> Array:
    """The D stability parameters u of a closed path, largest first.

    `hessians` is (P, D, D), mass-weighted, at equal steps of imaginary time around a path of
    period `beta`; the monodromy matrix has the eigenvalues exp(±u). The parameters of zero
    modes are included, and are not zero at finite P. Of a complex u this is the real part.
    """
    return np.abs(exponents(checked_hessians(hessians, beta), beta).real)


def checked_hessians(hessians: ArrayLike, beta: float) -> Array:
    """`hessians` as a finite, symmetric (P, D, D) array, to go with a positive `beta`."""
    array = np.asarray(hessians)
    if array.dtype.kind not in "fiu" or array.ndim != 3 or array.shape[1] != array.shape[2]:
        raise InputError(f"hessians must be real and of shape (P, D, D), not {array.shape}")
    if array.size == 0 or len(array) < 2 or not np.isfinite(array).all():
        raise InputError("hessians must be finite, not NaN, and given for at least two images")
    if np.ndim(beta) or as_numbers(beta, "beta")[0] <= 0:
        raise InputError(f"beta must be one positive number, not {beta!r}")
    if max(np.abs(h - h.T).max() for h in array[:: -(-len(array) // 64)]) > 1e-3 * np.ptp(array):
        raise InputError("hessians must be symmetric; check the order of their axes")
    return np.asarray(array, dtype=float)


def exponents(hessians: Array, beta: float, zero_modes: Array | None = None) -> Complex:
    """Logarithms of the larger half of the monodromy matrix's eigenvalues, largest first.

    `zero_modes` (P, D, k) are known periodic solutions. They and their conjugates are
    projected out after every segment, which leaves D − k exponents.
    """
    count, size, _ = hessians.shape
    step = beta / count
    # Growth per step, from a bound on the largest frequency; it also scales the velocities.
    pace = max(step * np.sqrt(np.einsum("nij,nij->n", hessians, hessians).max() ** 0.5), 1 / count)
    length = max(1, int(_PER_SEGMENT / pace))
    needed = 96.0 * -(-count // length) * size**2
    require_memory(needed, f"the stability parameters of {count} images")
    if zero_modes is not None and zero_modes.shape[2] == size:
        return np.empty(0, complex)

    def segments() -> Iterator[Array]:
        for first in range(0, count, _AT_ONCE * length):
            last = min(first + _AT_ONCE * length, count)
            some = _segments(hessians[first:last], step, pace, length)
            if zero_modes is not None:
                edges = np.append(np.arange(first, last, length), last % count)
                velocities = (zero_modes[edges] - zero_modes[edges - 1]) / pace
                bases = _transverse(zero_modes[edges], velocities)
                some = bases[1:].transpose(0, 2, 1) @ some @ bases[:-1]
            yield from some

    return _log_eigenvalues(_fewer(segments()))


def _fewer(segments: Iterator[Array]) -> Array:
    """The same product in as few factors as rounding allows, since each costs many QR steps."""
    factors = [next(segments)]
    for segment in segments:
        if np.abs(product := segment @ factors[-1]).max() < np.exp(_PER_PRODUCT):
            factors[-1] = product
        else:
            factors.append(segment)
    return np.array(factors)


def _segments(hessians: Array, step: float, pace: float, length: int) -> Array:
    """Transfer matrices on (x_i, (x_i − x_{i−1})/pace) over runs of `length` images."""
    count, size, _ = hessians.shape
    matrices = np.tile(np.eye(2 * size), (-(-count // length), 1, 1))
    for offset in range(min(length, count)):
        kicks = hessians[offset::length]
        position, velocity = matrices[: len(kicks), :size], matrices[: len(kicks), size:]
        velocity += step**2 / pace * (kicks @ position)
        position += pace * velocity
    return matrices


def _transverse(positions: Array, velocities: Array) -> Array:
    """Orthonormal bases of phase space without the given solutions and their conjugates."""
    known = np.block([[positions, -velocities], [velocities, positions]])
    scale = np.abs(known).max(axis=1, keepdims=True)
    if not scale.all():
        raise InstantonError("the time-shift mode underflows so far below the crossover")
    return np.linalg.qr(known / scale, mode="complete")[0][:, :, known.shape[2] :]


def _log_eigenvalues(factors: Array) -> Complex:
    """The larger half of the spectrum of factors[-1] @ ... @ factors[0], as logarithms."""
    size = factors.shape[1]
    # A fixed generic start, since coordinate axes can be invariant subspaces in the wrong order.
    frame = np.linalg.qr(np.random.default_rng(0).standard_normal((size, size)))[0]
    triangles = np.empty_like(factors)
    upper = np.triu(np.ones((size, size)))
    for sweep in range(_MAX_SWEEPS):
        start = frame
        for index, factor in enumerate(factors):
            packed, reflectors, _, _ = lapack.dgeqrf(factor @ frame, lwork=32 * size)
            triangles[index] = packed * upper
            frame = lapack.dorgqr(packed, reflectors, lwork=32 * size)[0]
        levels = np.log(np.abs(np.diagonal(triangles, axis1=1, axis2=2))).sum(axis=0)
        closure = start.T @ frame
        windows = _windows(np.sort(levels)[::-1])
        closed = [_widened(closure, *window) for window in windows]
        if sweep and closed == windows:
            break
    found = []
    for low, first, last, high in closed:
        product, log_scale = np.eye(high - low), 0.0
        for triangle in triangles[:, low:high, low:high]:
            product = triangle @ product
            scale = np.abs(product).max()
            product, log_scale = product / scale, log_scale + np.log(scale)
        values = np.linalg.eigvals(closure[low:high, low:high] @ product).astype(complex)
        values = values[np.argsort(-np.abs(values))][first - low : last - low]
        found.append(np.log(values + np.finfo(float).tiny) + log_scale)
    logarithms = np.concatenate(found)
    return np.asarray(logarithms[np.argsort(-logarithms.real)])


def _widened(closure: Array, low: int, first: int, last: int, high: int) -> Window:
    """The window grown until its core is coupled to nothing outside it."""
    above = np.flatnonzero(np.abs(closure[first:, :low]).max(axis=0) > _LEAK)
    below = np.flatnonzero(np.abs(closure[high:, :last]).max(axis=1) > _LEAK)
    return int(above.min(initial=low)), first, last, high + 1 + int(below.max(initial=-1))


def _windows(levels: Array) -> list[Window]:
    """Index ranges (low, first, last, high): a core [first, last) with a margin on each side."""
    windows, first = [], 0
    while first < len(levels) // 2:
        last = min(int((levels > levels[first] - _WINDOW).sum()), len(levels) // 2)
        low = int((levels > levels[first] + _MARGIN).sum())
        high = int((levels > levels[last - 1] - _MARGIN).sum())
        windows.append((low, first, last, high))
        first = last
    return windows
