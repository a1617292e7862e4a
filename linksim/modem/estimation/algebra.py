"""Products of small complex matrices, for kernels. At these sizes a call of BLAS costs more."""

import numpy as np

from linksim.phy.simd import WIDTH, conj, every, gather, kernel, scatter, summed


@kernel
def zeros(rows: int, columns: int) -> np.ndarray:
    return np.zeros((rows, columns), np.complex128)


@kernel
def inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a bᴴ."""
    result, size = zeros(len(a), len(b)), a.shape[1]
    whole = size - size % WIDTH
    for i in range(len(a)):
        for j in range(len(b)):
            lanes = every(0.0)
            for k in range(0, whole, WIDTH):
                lanes += gather(a, (i, k)) * conj(gather(b, (j, k)))
            total = summed(lanes)
            for k in range(whole, size):
                total += a[i, k] * b[j, k].conjugate()
            result[i, j] = total
    return result


@kernel
def add_product(result: np.ndarray, sign: float, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """result += sign · a b, which is also returned."""
    size = b.shape[1]
    whole = size - size % WIDTH
    for i in range(len(a)):
        for k in range(0, whole, WIDTH):
            lanes = every(0.0)
            for j in range(len(b)):
                lanes += every(a[i, j]) * gather(b, (j, k))
            scatter(result, (i, k), gather(result, (i, k)) + lanes * every(sign))
        for k in range(whole, size):
            total = 0j
            for j in range(len(b)):
                total += a[i, j] * b[j, k]
            result[i, k] += sign * total
    return result


@kernel
def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return add_product(zeros(len(a), b.shape[1]), 1.0, a, b)


@kernel
def inverse_factor(gram: np.ndarray, ridge: float) -> np.ndarray:
    """L⁻¹, where L is the Cholesky factor of gram + ridge · I. It overwrites gram's lower half."""
    inverse = zeros(len(gram), len(gram))
    for i in range(len(gram)):
        inverse[i, i] = 1
        for j in range(i + 1):
            total = gram[i, j]
            for k in range(j):
                total -= gram[i, k] * gram[j, k].conjugate()
            if j < i:
                gram[i, j] = total * inverse[j, j].real
                for k in range(j + 1):
                    inverse[i, k] -= gram[i, j] * inverse[j, k]
            else:
                scale = 1 / np.sqrt(max(total.real, 0.0) + ridge)
                for k in range(i + 1):
                    inverse[i, k] *= scale
    return inverse
