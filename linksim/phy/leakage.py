"""The interference that Doppler leaks from each subcarrier into the others."""

from functools import cache

import numpy as np

from linksim.phy import simd
from linksim.phy.batch import groups, power
from linksim.phy.channel import Response, outer_products
from linksim.phy.simd import WIDTH, conj, every, gather, get, kernel, padded, put, scatter


def leaked_power(response: Response, spectra: np.ndarray, filters: np.ndarray) -> np.ndarray:
    """The power [frame, input, k] that leaks through `filters` [frame, input, output, k].

    `spectra` [frame, path, k] are the paths' responses on the subcarriers k. What leaks is the
    channel's change during the frame, which is written in Legendre polynomials of time. Its
    covariance on each subcarrier is spread over the others as the paths' Dopplers spread a tone.
    That is exact for small Dopplers, and for one common Doppler of any size.
    """
    frames, inputs, outputs, size = filters.shape
    doppler = response.doppler - np.rint(response.doppler)
    products = outer_products(response.rx, response.tx).reshape(frames, -1, outputs, inputs)
    spectra = padded(spectra)
    covariances = np.empty((frames, outputs * (outputs + 1) // 2, spectra.shape[-1]), complex)
    for degree, rows in groups((1.5 + np.pi * size * np.abs(doppler).max(axis=1)).astype(int)):
        times, polynomials = _legendre(degree, size)
        changes = np.exp(2j * np.pi * doppler[rows, :, None] * times) @ polynomials
        _covariances(
            *(np.arange(frames)[rows], np.require(products, complex, ("C", "W")), changes, spectra),
            *(simd.empty(outputs, inputs), covariances),
        )
    lags = np.fft.fft(covariances[..., :size])
    lags *= np.fft.fft(_spreading(response, size))[:, None]
    leaked = np.empty((frames, inputs, spectra.shape[-1]), complex)
    _through(padded(filters), padded(np.fft.ifft(lags)), leaked)
    return np.maximum(leaked[..., :size].real, 0)


def _spreading(response: Response, size: int) -> np.ndarray:
    """The share [frame, distance] of the leaked power that lands so many subcarriers away."""
    strengths = power(response.rx).sum(axis=1) * power(response.tx).sum(axis=1)
    strengths *= power(response.weights).sum(axis=-1)
    shares = (strengths[:, None] @ power(np.fft.fft(response.phasors(size))))[:, 0]
    shares[:, 0] = 0
    return shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)


@cache
def _legendre(degree: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Times in a frame, and the matrix from values at those times to the terms 1 … `degree`."""
    nodes, weights = np.polynomial.legendre.leggauss(degree + 2)
    values = np.polynomial.legendre.legvander(nodes, degree) * np.sqrt(
        2 * np.arange(degree + 1) + 1
    )
    return (nodes + 1) * size / 2 - 0.5, (values * weights[:, None] / 2)[:, 1:] + 0j


@kernel
def _covariances(
    rows: np.ndarray,
    products: np.ndarray,
    changes: np.ndarray,
    spectra: np.ndarray,
    h: np.ndarray,
    covariances: np.ndarray,
) -> None:
    """The lower triangle of Σ H Hᴴ over the terms H of the change, for the frames in `rows`."""
    paths, outputs, inputs = products.shape[1:]
    for row in range(len(rows)):
        frame = rows[row]
        for k in range(0, spectra.shape[2], WIDTH):
            for term in range(changes.shape[2]):
                for r in range(outputs):
                    for i in range(inputs):
                        put(h, (r, i), every(0.0))
                for p in range(paths):
                    factor = gather(spectra, (frame, p, k)) * every(changes[row, p, term])
                    for r in range(outputs):
                        for i in range(inputs):
                            put(
                                h, (r, i), get(h, (r, i)) + factor * every(products[frame, p, r, i])
                            )
                for r in range(outputs):
                    for s in range(r + 1):
                        place = frame, r * (r + 1) // 2 + s, k
                        total = gather(covariances, place) if term else every(0.0)
                        for i in range(inputs):
                            total += get(h, (r, i)) * conj(get(h, (s, i)))
                        scatter(covariances, place, total)


@kernel
def _through(filters: np.ndarray, covariances: np.ndarray, leaked: np.ndarray) -> None:
    """The real part of `leaked` becomes w C wᴴ, for each filter w."""
    frames, inputs, outputs, size = filters.shape
    for frame in range(frames):
        for i in range(inputs):
            for k in range(0, size, WIDTH):
                total = every(0.0)
                for r in range(outputs):
                    first, row = r * (r + 1) // 2, every(0.0)
                    for s in range(r):
                        entry = gather(covariances, (frame, first + s, k))
                        row += entry * conj(gather(filters, (frame, i, s, k)))
                    own = gather(filters, (frame, i, r, k))
                    total += own * (
                        row + row + gather(covariances, (frame, first + r, k)) * conj(own)
                    )
                scatter(leaked, (frame, i, k), total)
