"""Solid harmonics as polynomials, and their projection to irreps.

A *term* `(l, j)` stands for the 2l + 1 real functions sqrt(4 pi) |k|^(l + 2j) Y_lm(k), m = -l..l.
Terms are linearly independent. Partial waves have j = 0; the paper's second pair of indices
brings in j > 0.
"""

import functools
from typing import TypeAlias

import numpy as np
import scipy.linalg
from scipy.special import sph_harm_y

from qcjax.errors import InputError
from qcjax.kinematics import Frame
from qcjax.kinematics.leaves import whole_number
from qcjax.symmetry.groups import little_group, representation

Terms: TypeAlias = tuple[tuple[int, int], ...]

MAX_DEGREE = 10
"""The limit on l + alpha."""


def waves(lmax: int, identical: bool, name: str = "lmax") -> tuple[int, ...]:
    """The values of l up to `lmax`: only even ones for identical particles."""
    lmax = whole_number(name, lmax, 0, MAX_DEGREE)
    return tuple(range(0, lmax + 1, 2 if identical else 1))


def degree(terms: Terms) -> int:
    """The highest power of k in `terms`."""
    return max((l + 2 * j for l, j in terms), default=0)


def sphere_rule(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Lebedev's directions [3, points] and weights, exact for polynomials of this `order`."""
    from scipy.integrate import lebedev_rule  # slow to import, and the continuum needs no rule

    return lebedev_rule(order)


def solid_harmonics(l: int, points: np.ndarray) -> np.ndarray:
    """sqrt(4 pi) |k|^l Y_lm, complex with the Condon-Shortley phase, of shape [2l + 1, points]."""
    x, y, z = points.T
    polar, azimuth = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    angular = sph_harm_y(l, np.arange(-l, l + 1)[:, None], polar, azimuth)
    return np.sqrt(4 * np.pi) * np.linalg.norm(points, axis=1) ** l * angular


def term_values(terms: Terms, points: np.ndarray) -> np.ndarray:
    """The real functions of all `terms`, of shape [functions, points]."""
    rows = [np.zeros((0, len(points)))]
    for l, j in terms:
        positive = solid_harmonics(l, points)[l:] * (-1.0) ** np.arange(l + 1)[:, None]
        sines, cosines = np.sqrt(2) * positive[:0:-1].imag, np.sqrt(2) * positive[1:].real
        rows.append(np.vstack([sines, positive[:1].real, cosines]) * (points**2).sum(1) ** j)
    return np.vstack(rows)


def term_labels(terms: Terms) -> np.ndarray:
    """(l, m, power of k) of each function of `terms`, of shape [functions, 3]."""
    labels = [(l, m, l + 2 * j) for l, j in terms for m in range(-l, l + 1)]
    return np.array(labels, dtype=int).reshape(-1, 3)


def monomials(terms: Terms) -> tuple[tuple[int, int, int], ...]:
    """The powers of (x, y, z) in which the functions of `terms` are polynomials."""
    return tuple(
        (x, y, total - x - y)
        for total in sorted({l + 2 * j for l, j in terms})
        for x in range(total + 1)
        for y in range(total - x + 1)
    )


_SAMPLE = np.random.default_rng(0).normal(size=(400, 3))
_SAMPLE /= np.linalg.norm(_SAMPLE, axis=1)[:, None]


def _expand(functions: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The coefficients of `functions` in `basis`, both given by their values on `_SAMPLE`."""
    coefficients = np.linalg.lstsq(basis.T, functions.T, rcond=None)[0].T
    return np.where(np.abs(coefficients) < 1e-11, 0, coefficients)


@functools.cache
def polynomials(terms: Terms) -> np.ndarray:
    """The functions of `terms` in their `monomials`, of shape [functions, monomials]."""
    powers = np.array(monomials(terms), dtype=int).reshape(-1, 3)
    result = np.zeros((len(term_labels(terms)), len(powers)))
    values = term_values(terms, _SAMPLE)
    for total in np.unique(powers.sum(1)):
        rows, columns = term_labels(terms)[:, 2] == total, powers.sum(1) == total
        basis = np.prod(_SAMPLE ** powers[columns, None], axis=2)
        result[np.ix_(rows, columns)] = _expand(values[rows], basis)
    return result


@functools.cache
def four_index_basis(lmax: int, alpha_max: int, identical: bool) -> tuple[Terms, np.ndarray]:
    """The paper's functions 4 pi |k|^(l + alpha) Y_lm Y_(alpha beta), in independent terms.

    Returns the terms and a complex matrix of shape [(l m alpha beta), functions of the terms].
    The last of the four indices runs fastest, and m and beta ascend.
    """
    first, second = waves(lmax, identical), waves(alpha_max, identical, "alpha_max")
    if first[-1] + second[-1] > MAX_DEGREE:
        raise InputError(f"lmax + alpha_max is above the limit of {MAX_DEGREE}")
    terms = tuple(
        sorted(
            {
                (total, (l + alpha - total) // 2)
                for l in first
                for alpha in second
                for total in range(abs(l - alpha), l + alpha + 1, 2)
            }
        )
    )
    outer, inner = (np.vstack([solid_harmonics(l, _SAMPLE) for l in ls]) for ls in (first, second))
    products = (outer[:, None] * inner).reshape(-1, len(_SAMPLE))
    powers = np.add.outer(*(np.repeat(ls, 2 * np.array(ls) + 1) for ls in (first, second))).ravel()
    values = term_values(terms, _SAMPLE)
    matrix = np.zeros((len(products), len(values)), dtype=complex)
    for total in np.unique(powers):
        rows, columns = powers == total, term_labels(terms)[:, 2] == total
        matrix[np.ix_(rows, columns)] = _expand(products[rows], values[columns])
    return terms, matrix


@functools.cache
def _rotations(l: int, frame: Frame) -> np.ndarray:
    """T(R) with y(R k) = T(R) y(k), for the real harmonics y and each R of the little group."""
    points = _SAMPLE[: 8 * l + 4]
    inverse = np.linalg.pinv(term_values(((l, 0),), points))
    return np.array([term_values(((l, 0),), points @ R.T) @ inverse for R in little_group(frame)])


@functools.cache
def projector(terms: Terms, frame: Frame, irrep: str) -> np.ndarray:
    """Orthonormal combinations of the functions of `terms` that transform in `irrep`.

    The shape is [rows of the irrep, functions, copies of the irrep]; no copy mixes two terms.
    """
    matrices = representation(frame, irrep)
    order, dimension, _ = matrices.shape
    blocks = []
    for l, _ in terms:
        to_row = np.einsum("gr,gab->rab", matrices[:, :, 0], _rotations(l, frame))
        to_row *= dimension / order
        eigenvalues, vectors = np.linalg.eigh(to_row[0])
        blocks.append(to_row @ vectors[:, eigenvalues > 0.5])
    return np.array(
        [
            scipy.linalg.block_diag(np.zeros((0, 0)), *(b[r] for b in blocks))
            for r in range(dimension)
        ]
    )
