"""All the powers of a linear map on a few vectors, from far fewer applications of it: Arnoldi's method."""

from collections.abc import Callable

import numpy as np

from agentkit.numerics.compiled import Array

_STEPS_PER_DIGIT = 16  # fewer than Arnoldi usually takes, so as not to overshoot
_SPANNED = 1e-8  # of a vector's length: what is left of one that the basis already holds


def powers(apply: Callable[[Array], Array], starts: Array, count: int, tolerance: float) -> tuple[Array, Array, Array]:
    """A few unit vectors, their images, and the weights by (start, vector, u) that make of them each A^u start.

    u runs up to `count`, and `tolerance` is relative to the length of each start.
    """
    lengths = np.linalg.norm(starts, axis=1)
    basis, matrix, weights = _arnoldi(apply, starts / np.where(lengths > 0, lengths, 1)[:, None], count, tolerance)
    # The powers change slowly with u, so their principal components are fewer still than the basis.
    together = np.hstack(list(weights))
    squares, directions = np.linalg.eigh(together @ together.T)
    principal = directions[:, squares > tolerance**2].T
    vectors = principal @ basis[: matrix.shape[1]]
    return vectors, principal @ matrix.T @ basis, principal @ weights * lengths[:, None, None]


def _arnoldi(apply: Callable[[Array], Array], starts: Array, count: int, tolerance: float) -> tuple[Array, ...]:
    """An orthonormal basis, A in that basis, and the powers. It grows until A takes too little out of its span."""
    most = len(starts) * (count + 1)  # with so many, every power is held exactly
    basis, matrix, first = np.empty((most, starts.shape[1])), np.zeros((most, most)), np.zeros((most, len(starts)))
    size, done, next_check = 0, 0, 3 * _STEPS_PER_DIGIT
    for column, start in zip(first.T, starts, strict=True):
        size = _absorb(start, basis, size, column)
    while True:
        if done in (size, next_check) or size == most:
            with np.errstate(over="ignore", invalid="ignore"):  # a small basis may give an unstable matrix
                weights = _iterates(matrix[:done, :done], first[:done], count)
                lost = np.abs(matrix[done:size, :done] @ weights).sum(axis=1).max()
            if lost <= tolerance or size == most:
                return basis[:size], matrix[:size, :done], weights
            next_check = done + 6 + int(_STEPS_PER_DIGIT * np.log10(np.fmin(lost / tolerance, 1e3)))
        size = _absorb(apply(basis[done]), basis, size, matrix[:, done])
        done += 1


def _absorb(vector: Array, basis: Array, size: int, weights: Array) -> int:
    """Fill in a vector's weights, and add to the basis what it lacks. Returns the new size."""
    rest, length = vector, np.linalg.norm(vector)
    whole = length
    for _ in range(2):
        along = basis[:size] @ rest
        rest, before = rest - along @ basis[:size], length
        weights[:size] += along
        if (length := np.linalg.norm(rest)) > 0.05 * before:  # otherwise rounding has left some behind
            break
    if length <= _SPANNED * whole:
        return size
    basis[size], weights[size] = rest / length, length
    return size + 1


def _iterates(matrix: Array, starts: Array, count: int) -> Array:
    """By (start, entry, power): sixteen by repeated squaring, and then sixteen at a time."""
    iterates = starts.T[:, :, None]
    for _ in range(4):
        iterates, matrix = np.concatenate([iterates, matrix @ iterates], axis=-1), matrix @ matrix
    batches = [iterates]
    while 16 * len(batches) < count:
        batches.append(matrix @ batches[-1])
    return np.concatenate(batches, axis=-1)[..., :count]
