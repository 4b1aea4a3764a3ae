"""Sums over momenta or directions, reduced to one term for each orbit of the symmetry group."""

from typing import NamedTuple

import numpy as np

from qcjax.kinematics import Frame
from qcjax.symmetry.groups import little_group, representation


class States(NamedTuple):
    """Representatives of orbits, each repeated for every copy of the irrep that its orbit holds.

    For functions phi[a, r] in row r of the irrep and an invariant f, the sum over all points of
    weight * phi[a, 0] phi[b, 0] f is the sum over states of V[a] V[b] f, with
    V[a] = sum_r rows[r] phi[a, r]. For lattice momenta these are the irrep's free states.
    """

    points: np.ndarray  # [states, 3]
    rows: np.ndarray  # [states, rows of the irrep]


def states(
    points: np.ndarray,
    weights: np.ndarray,
    frame: Frame,
    irrep: str | None,
    *,
    exchange: np.ndarray | None,
) -> States:
    """Reduce a symmetric set of points, keeping their order.

    With `exchange`, points k and `exchange` - k are the same state of two identical particles.
    `irrep=None` gives each orbit once.
    """
    group = little_group(frame)
    matrices = np.ones((len(group), 1, 1)) if irrep is None else representation(frame, irrep)
    images = np.einsum("gij,pj->pgi", group, points)
    if exchange is not None:
        images = np.concatenate([images, exchange - images], axis=1)
        matrices = np.concatenate([matrices, matrices])
    # A generic linear form tells the images apart; its maximum represents the orbit.
    rank = images @ np.array([1.0, 101 * np.e, 10007 * np.pi])
    first = rank[:, 0] >= rank.max(axis=1) - 1e-8
    fixed = np.abs(rank[first] - rank[first, :1]) < 1e-8
    stabiliser = fixed.sum(axis=1)
    average = np.einsum("pg,grs->prs", fixed / stabiliser[:, None], matrices)
    eigenvalues, vectors = np.linalg.eigh(average)
    orbit, column = np.nonzero(eigenvalues > 0.5)
    size = weights[first] * len(matrices) / stabiliser / matrices.shape[1]
    return States(points[first][orbit], vectors[orbit, :, column] * np.sqrt(size[orbit, None]))
