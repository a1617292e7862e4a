"""The exact rate and LMMSE solution of whole frames, in time linear in their size.

Ordered by time sample, I + H̄ᴴH̄ is block-banded but for its corners, where the prefix wraps.
Taking the samples in the order 0, N−1, 1, N−2, … folds the corners into a band of twice the
width, which a banded Cholesky factorisation then solves.
"""

import threading
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from linksim.phy import simd
from linksim.phy.batch import hermitian
from linksim.phy.channel import Response, outer_products, reduce
from linksim.phy.simd import conj, every, flush, get, inverse_root, kernel, put

# A band larger than the first size is worked through in stretches of the second, which stay in the
# processor's cache. Both were tuned on `python -m benchmarks scaling`.
_CACHE_BYTES, _STRETCH_BYTES = 4_000_000, 500_000
# Four rows are factorised together. Each row begins with this many zeros, so that all four have
# storage for the same columns.
_MARGIN = 3
_kept = threading.local()


def solve(
    response: Response, noise: float, prefix_phases: np.ndarray, received: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """log₂ det(I + H̄ᴴH̄ / σ²) [frame], and (H̄ᴴH̄ + σ²I)⁻¹ H̄ᴴ r [frame, input, n]."""
    basis, rx = reduce(response.rx)
    if basis is not None:
        received = hermitian(basis) @ received
    frames, _, size = received.shape
    inputs, scale = response.tx.shape[1], 1 / np.sqrt(noise)
    pivots, solution = simd.empty(2, -(-frames // simd.WIDTH), size * inputs)
    whitened, wanted = replace(response, rx=rx * scale), received.any()
    for g, band in _factors(whitened, prefix_phases, received * scale, pivots, solution):
        if wanted:
            _substitute_back(band, pivots[g], solution[g])
    log2_det = -2 * np.log2(simd.unpack_real(pivots, frames)).sum(axis=-1)
    return log2_det, _unfolded(solution, frames, size)


def coloured(response: Response, prefix_phases: np.ndarray, white: np.ndarray) -> np.ndarray:
    """White draws [draw, n, input] given the covariance (I + H̄ᴴH̄)⁻¹: [frame, draw, input, n].

    That is the covariance of LMMSE's errors under unit noise.
    """
    frames, (draws, size, inputs) = len(response), white.shape
    pivots, unused = simd.empty(2, -(-frames // simd.WIDTH), size * inputs)
    solutions = simd.empty(draws, *pivots.shape[:2])
    solutions[...] = white.reshape(draws, 1, -1, 1).view(float).repeat(simd.WIDTH, axis=-1)
    silence = np.zeros((frames, response.rx.shape[1], size), complex)
    for g, band in _factors(response, prefix_phases, silence, pivots, unused):
        for solution in solutions:
            _substitute_back(band, pivots[g], solution[g])
    return np.stack([_unfolded(solution, frames, size) for solution in solutions], axis=1)


def _factors(
    response: Response,
    prefix_phases: np.ndarray,
    received: np.ndarray,
    pivots: np.ndarray,
    right: np.ndarray,
) -> Iterator[tuple[int, np.ndarray]]:
    """Each group of frames in turn, with L, its Cholesky factor of I + H̄ᴴH̄.

    The group's `pivots` get L's inverse diagonal, and its `right` gets L⁻¹ H̄ᴴ r.
    """
    (_, outputs, size), inputs = received.shape, response.tx.shape[1]
    products = simd.pack(outer_products(response.rx, response.tx))
    products = products.reshape(*products.shape[:2], outputs, inputs, -1)
    taps, phasors = simd.pack(response.taps()), simd.pack(response.phasors(size))
    samples, used = simd.pack(received), np.asarray(taps.any(axis=-1))
    (order, place), rows = _folding(size), size * inputs
    matrices = simd.empty(outputs + outputs % 2, response.tap_count * inputs)
    matrices[outputs:] = 0
    columns = np.empty(response.tap_count * inputs, np.intp)
    storage = _storage(rows * (band_width(size, inputs, response.tap_count - 1) + _MARGIN))
    for g in range(len(taps)):
        delays = np.flatnonzero(used[g].any(axis=0))
        width = band_width(size, inputs, int(delays[-1] - delays[0]) if len(delays) else 0)
        band = storage[: rows * (width + _MARGIN)].reshape(rows, width + _MARGIN, -1)
        # A stretch is assembled and then factorised while it is still in the cache. An output
        # sample reaches the input samples within `reach` places of its own.
        reach = 2 * int(delays.max(initial=0)) + 1
        step = (
            max(_STRETCH_BYTES // band[:inputs].nbytes, 1) if band.nbytes > _CACHE_BYTES else size
        )
        cleared = factored = 0
        for start in range(0, size, step):
            stop = min(start + step, size)
            touched = min(stop + reach, size) * inputs
            complete = rows if stop == size else max(stop - reach, 0) * inputs
            band[cleared:touched] = right[g, cleared:touched] = 0
            _assemble(
                products=products[g],
                taps=taps[g],
                used=used[g],
                delays=delays,
                phasors=phasors[g],
                prefix_phases=prefix_phases,
                received=samples[g],
                order=order[start:stop],
                place=place,
                h=matrices,
                columns=columns,
                band=band,
                right=right[g],
            )
            _factor(band, factored, complete, pivots[g], right[g])
            cleared, factored = touched, complete
        yield g, band


@cache
def _folding(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The samples in their folded order, and each sample's place in it."""
    order = np.stack([np.arange(size), np.arange(size)[::-1]], axis=1).ravel()[:size]
    return order, np.argsort(order)


def _unfolded(solution: np.ndarray, frames: int, size: int) -> np.ndarray:
    folded = simd.unpack(solution, frames).reshape(frames, size, -1)
    return np.ascontiguousarray(folded[:, _folding(size)[1]].swapaxes(1, 2))


def _storage(count: int) -> np.ndarray:
    """Kept from call to call, as the system would otherwise clear these megabytes every time."""
    if len(getattr(_kept, "storage", ())) < count:
        _kept.storage = simd.empty(count)
    return _kept.storage


def band_width(size: int, inputs: int, delay_spread: int) -> int:
    """Entries stored per row, the diagonal included."""
    return min(2 * delay_spread + 1, size) * inputs


@kernel
def _assemble(
    products: np.ndarray,
    taps: np.ndarray,
    used: np.ndarray,
    delays: np.ndarray,
    phasors: np.ndarray,
    prefix_phases: np.ndarray,
    received: np.ndarray,
    order: np.ndarray,
    place: np.ndarray,
    h: np.ndarray,
    columns: np.ndarray,
    band: np.ndarray,
    right: np.ndarray,
) -> None:
    """Add the output samples in `order` to H̄ᴴH̄ and H̄ᴴr. A row of `band` ends with its diagonal."""
    paths, outputs, inputs = products.shape[:3]
    last, count = band.shape[1] - 1, len(delays) * inputs
    for n in order:
        # Output sample n sees the unknown in columns[m] through h[:, m].
        for k, d in enumerate(delays):
            for t in range(inputs):
                columns[k * inputs + t] = place[n - d] * inputs + t
                for r in range(outputs):
                    put(h, (r, k * inputs + t), every(0.0))
            wrap = every(prefix_phases[n - d] if n < d else 1.0 + 0j)
            for p in range(paths):
                if used[p, d]:
                    factor = get(taps, (p, d)) * get(phasors, (p, n)) * wrap
                    for r in range(outputs):
                        for t in range(inputs):
                            term = factor * get(products, (p, r, t))
                            put(h, (r, k * inputs + t), get(h, (r, k * inputs + t)) + term)
        for m in range(count):
            row = columns[m]
            total = get(right, (row,))
            for r in range(outputs):
                total += conj(get(h, (r, m))) * get(received, (r, n))
            put(right, (row,), total)
            for r in range(0, outputs, 2):  # An odd output is paired with a row of zeros.
                first, second = conj(get(h, (r, m))), conj(get(h, (r + 1, m)))
                for other in range(count):
                    column = columns[np.uintp(other)]
                    if column <= row:
                        at = row, column - row + last
                        total = get(band, at) + first * get(h, (r, other))
                        put(band, at, total + second * get(h, (r + 1, other)))


@kernel
def _factor(band: np.ndarray, start: int, stop: int, pivots: np.ndarray, x: np.ndarray) -> None:
    """Overwrite these rows with L, the Cholesky factor of I + band, and those of x with L⁻¹ x.

    `pivots` is the inverse diagonal.
    """
    last, done = band.shape[1] - 1, 0
    for i in range(start, stop):
        if (i - start) % 4 == 0 and i + 4 <= stop:
            # The columns before i, for four rows that share each load of an earlier row.
            first, done = max(_MARGIN, last - i), i
            for c in range(first, last):
                j, shift = i - last + c, last - c
                a, b = get(band, (i, c)), get(band, (i + 1, c - 1))
                u, v = get(band, (i + 2, c - 2)), get(band, (i + 3, c - 3))
                for k in range(first, c):
                    earlier = conj(get(band, (j, k + shift)))
                    a -= get(band, (i, k)) * earlier
                    b -= get(band, (i + 1, k - 1)) * earlier
                    u -= get(band, (i + 2, k - 2)) * earlier
                    v -= get(band, (i + 3, k - 3)) * earlier
                for below, total in enumerate((a, b, u, v)):
                    put(band, (i + below, c - below), flush(total * get(pivots, (j,))))
        first = max(_MARGIN, last - i)
        diagonal, right = get(band, (i, last)) + every(1.0), get(x, (i,))
        for c in range(first, last):
            j, shift = i - last + c, last - c
            total = get(band, (i, c))
            if j >= done or i >= done + 4:
                for k in range(first, c):
                    total -= get(band, (i, k)) * conj(get(band, (j, k + shift)))
                total = flush(total * get(pivots, (j,)))
                put(band, (i, c), total)
            diagonal -= total * conj(total)
            right -= total * get(x, (j,))
        put(pivots, (i,), inverse_root(diagonal))
        put(x, (i,), right * get(pivots, (i,)))


@kernel
def _substitute_back(band: np.ndarray, pivots: np.ndarray, x: np.ndarray) -> None:
    """Overwrite x with L⁻ᴴ x."""
    rows, last = band.shape[0], band.shape[1] - 1
    for i in range(rows - 1, -1, -1):
        value = get(x, (i,)) * get(pivots, (i,))
        put(x, (i,), value)
        for c in range(max(_MARGIN, last - i), last):
            j = i - last + c
            put(x, (j,), get(x, (j,)) - conj(get(band, (i, c))) * value)


def rate_bps_hz(
    response: Response, noise: float, size: int, prefix_phases: np.ndarray
) -> np.ndarray:
    """log₂ det(I + H̄H̄ᴴ / σ²) / N of each frame."""
    small = replace(response, rx=reduce(response.rx)[1], tx=reduce(response.tx)[1])
    silence = np.zeros((len(small), small.rx.shape[1], size), complex)
    return solve(small, noise, prefix_phases, silence)[0] / size
