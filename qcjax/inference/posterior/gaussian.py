"""Gaussians that approximate the posterior: around its mode, or by variational inference.

Both run on the host around the program that the fit compiled, so they compile no level again.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from qcjax.errors import NumericalError
from qcjax.inference.posterior.density import Density, Site

Sites = Callable[[np.ndarray], tuple[Site, np.ndarray]]

SVI_STEPS = 300
_PAIRS = 2  # of opposite draws in each step of SVI


class Gaussian(NamedTuple):
    """Positions `centre + basis z`, for a standard normal z."""

    centre: np.ndarray  # [n]
    basis: np.ndarray  # [n, n]

    def positions(self, z: np.ndarray) -> np.ndarray:
        return self.centre + z @ self.basis.T


def _basis(hessian: np.ndarray) -> np.ndarray:
    """B with B B^T = hessian^-1. It is continuous in the Hessian, unlike its eigenvectors."""
    scale = 1 / np.sqrt(np.diag(hessian))
    return scale[:, None] * matrix_power(scale[:, None] * hessian * scale, -0.5)


def matrix_power(matrix: np.ndarray, power: float) -> np.ndarray:
    """A power of a positive symmetric matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-16 * values[-1]) ** power) @ vectors.T


def laplace(density: Density, sites: Sites) -> Gaussian:
    """The Gaussian at the mode. That is the fit's, unless bounds or other priors move it."""
    found, hessians = sites(np.array([density.anchor.values, density.likelihood.space.start]))
    best = int(np.argmin(found.potential))
    site, hessian = jax.tree.map(lambda x: x[best], (found, hessians))
    if site.status:
        raise NumericalError("the posterior density is zero at the fit and at the starting values")
    for _ in range(100):
        basis = _basis(hessian)
        slope = site.gradient @ basis
        if slope @ slope < 1e-6:
            break
        for length in 0.3 ** np.arange(12):
            position = site.position - length * basis @ slope
            trial = jax.tree.map(lambda x: x[0], sites(position[None]))
            if trial[0].potential < site.potential:
                site, hessian = trial
                break
        else:
            break
    return Gaussian(site.position, _basis(hessian))


def variational(start: Gaussian, sites: Sites, rng: np.random.Generator, bar: Any) -> Gaussian:
    """The full-rank Gaussian q that minimises KL(q | posterior), by Optax's Adam.

    The gradient is the path derivative, whose noise vanishes for a Gaussian posterior. Draws at
    which the model is not valid are left out of it.
    """
    import optax

    size = len(start.centre)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, SVI_STEPS))
    update = jax.jit(optimiser.update)
    # The shift, and a triangular factor with the logarithm on its diagonal.
    values = np.zeros((size + 1, size))
    state = jax.jit(optimiser.init)(values)

    def factor() -> np.ndarray:
        return np.tril(values[1:], -1) + np.diag(np.exp(np.diag(values[1:])))

    for _ in range(SVI_STEPS):
        noise, root = rng.normal(size=(_PAIRS, size)), factor()
        noise = np.vstack([noise, -noise])
        found, _ = sites(start.positions(values[0] + noise @ root.T))
        slope = found.gradient @ start.basis - np.linalg.solve(root.T, noise.T).T
        slope[found.status != 0] = 0.0
        by_root = np.tril(slope.T @ noise)
        by_root[np.diag_indices(size)] *= np.diag(root)
        change, state = update(np.vstack([slope.sum(axis=0), by_root]) / len(noise), state)
        values = values + np.asarray(change)
        bar.update(1)
    return Gaussian(start.positions(values[0]), start.basis @ factor())


def draw(
    gaussian: Gaussian, sites: Sites, count: int, rng: np.random.Generator, bar: Any
) -> tuple[Site, np.ndarray]:
    """Draws, and log(posterior / Gaussian) at each up to a constant.

    Enough draws have exactly the Gaussian's mean and covariance.
    """
    z = rng.normal(size=(count, len(gaussian.centre)))
    if count > 10 * z.shape[1]:
        z -= z.mean(axis=0)
        z = z @ matrix_power(z.T @ z / (count - 1), -0.5)
    parts = []
    for first in range(0, count, 50):
        parts.append(sites(gaussian.positions(z[first : first + 50]))[0])
        bar.update(len(parts[-1].status))
    found = jax.tree.map(lambda *x: np.concatenate(x), *parts)
    return found, np.sum(z**2, axis=1) / 2 - found.potential
