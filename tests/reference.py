"""The paper's equations with dense matrices, one function each. It shares no code with linksim.

Angles are in radians and lengths in wavelengths. The paper's misprints are corrected as listed in
docs/reference/model.md. Its b_Tᴴ is kept, so its departure direction is the opposite of the
physical one.
"""

from dataclasses import dataclass

import numpy as np


@dataclass
class Path:
    h: complex
    delay: int  # samples
    doppler: float  # subcarrier spacings
    arrival: tuple  # (φ, θ)
    departure: tuple


def response_vector(elements, y, phi, theta, spacing=(0.5, 0.5)):
    """Eqs. (1) and (3). In place of a grid's counts, `elements` may be each one's (x, z)."""
    b = np.arange(len(y))
    if np.ndim(elements) == 2:
        x, z = np.transpose(elements)
    else:
        x, z = spacing[0] * (b % elements[0]), spacing[1] * (b // elements[0])
    lead = x * np.sin(theta) * np.cos(phi) + y * np.sin(theta) * np.sin(phi) + z * np.cos(theta)
    return np.exp(2j * np.pi * lead) / np.sqrt(len(b))


def dft(n):
    return np.exp(-2j * np.pi * np.outer(np.arange(n), np.arange(n)) / n) / np.sqrt(n)


def chirp(n, c):
    """Λ, eq. (26)."""
    return np.diag(np.exp(-2j * np.pi * c * np.arange(n) ** 2))


def demodulator(kind, n, c1=0.0, c2=0.0, delay_bins=1):
    """Eqs. (16), (22) and (28). The modulator is its conjugate transpose."""
    if kind == "otfs":
        return np.kron(dft(n // delay_bins), np.eye(delay_bins))
    return dft(n) if kind == "ofdm" else chirp(n, c2) @ dft(n) @ chirp(n, c1)


def path_matrix(n, delay, doppler, c1=0.0):
    """G = Θ Ω^f Π^ℓ, eqs. (7) to (10) and (27)."""
    theta = np.ones(n, complex)
    for i in range(delay):
        theta[i] = np.exp(-2j * np.pi * c1 * (n**2 - 2 * n * (delay - i)))
    omega = np.exp(2j * np.pi * doppler * np.arange(n) / n)
    return (theta * omega)[:, None] * np.roll(np.eye(n), delay, axis=0)


@dataclass
class Link:
    paths: list
    n: int
    tx: tuple = (2, 2)
    rx: tuple = (2, 2)
    c1: float = 0.0

    def terms(self, y_t, y_r):
        """For each path h̃, b_R, b_T and G, eq. (32)."""
        scale = np.sqrt(len(y_t) * len(y_r) / len(self.paths))
        for path in self.paths:
            yield (
                scale * path.h,
                response_vector(self.rx, y_r, *path.arrival),
                response_vector(self.tx, y_t, *path.departure),
                path_matrix(self.n, path.delay, path.doppler, self.c1),
            )

    def matrix(self, y_t, y_r, v=None, u=None):
        """H̄, eqs. (6) and (12)."""
        v = np.eye(len(y_t)) if v is None else v
        u = np.eye(len(y_r)) if u is None else u
        return sum(
            np.kron(h * u.conj().T @ np.outer(b_r, b_t.conj()) @ v, g)
            for h, b_r, b_t, g in self.terms(y_t, y_r)
        )

    def objective(self, y_t, y_r, noise, psi=0.0, beta=2.0):
        """Eq. (34a)."""
        h = self.matrix(y_t, y_r)
        return log2_det(h, noise) + beta * min(np.vdot(h, h).real - psi, 0)

    def gradient(self, y_t, y_r, noise, psi=0.0, beta=2.0):
        """The loops of Algorithm 1, eqs. (35) to (44): transmit elements, then receive ones."""
        h = self.matrix(y_t, y_r)
        inverse = np.linalg.inv(np.eye(len(h)) + h @ h.conj().T / noise)
        violated = np.vdot(h, h).real < psi
        terms = list(self.terms(y_t, y_r))
        gradient = []
        for transmit, count in ((True, len(y_t)), (False, len(y_r))):
            for e in np.eye(count):
                dh = 0
                for path, (gain, b_r, b_t, g) in zip(self.paths, terms, strict=True):
                    phi, theta = path.departure if transmit else path.arrival
                    slope = 2j * np.pi * np.sin(phi) * np.sin(theta) * e
                    left, right = (b_r, slope * b_t) if transmit else (slope * b_r, b_t)
                    dh = dh + np.kron(gain * np.outer(left, right.conj()), g)
                half = dh @ h.conj().T
                both = half + half.conj().T
                rate = np.sum(inverse.T * both).real / noise / np.log(2)
                gradient.append(rate + violated * beta * np.trace(both).real)
        return np.array(gradient)


def spherical_matrix(tx, rx, via=None):
    """[receive, transmit] phases of element positions [element, 3], directly or via a point."""
    if via is None:
        distances = np.linalg.norm(rx[:, None] - tx, axis=-1)
    else:
        distances = np.linalg.norm(rx - via, axis=-1)[:, None] + np.linalg.norm(tx - via, axis=-1)
    return np.exp(-2j * np.pi * distances)


def log2_det(h, noise):
    return np.linalg.slogdet(np.eye(len(h)) + h @ h.conj().T / noise)[1] / np.log(2)


def lmmse_filter(h, noise):
    return np.linalg.solve(h.conj().T @ h + noise * np.eye(h.shape[1]), h.conj().T)


def music_spectrum(snapshots, sources, elements, y, phi, theta):
    """Eqs. (46) to (48), on snapshots [element, n]."""
    noise_space = np.linalg.eigh(snapshots @ snapshots.conj().T)[1][:, : len(y) - sources]
    return 1 / np.linalg.norm(noise_space.conj().T @ response_vector(elements, y, phi, theta)) ** 2


def random_paths(rng, count, max_delay=8, max_doppler=0.06):
    def angles():
        return rng.uniform(-np.pi, np.pi), rng.uniform(0, np.pi)

    return [
        Path(
            complex(*rng.normal(size=2)) / np.sqrt(2),
            int(rng.integers(max_delay + 1)),
            rng.uniform(-max_doppler, max_doppler),
            angles(),
            angles(),
        )
        for _ in range(count)
    ]
