"""Small fits with independent answers. The tests share their models, and so their compilations."""

import functools

import numpy as np
from scipy.optimize import brentq

import qcjax as qc

X = np.linspace(-1.0, 1.5, 9)
DESIGN = np.vander(X, 3, increasing=True)
ENSEMBLES = [qc.Ensemble(f"e{i}", 32, constants={"x": x}) for i, x in enumerate(X)]
MASSES = [qc.Observation.single_hadron(e.name, "h") for e in ENSEMBLES]
ERRORS = np.linspace(0.05, 0.1, len(X))
COVARIANCE = np.outer(ERRORS, ERRORS) * 0.6 ** np.abs(np.subtract.outer(range(9), range(9)))


def quadratic(p, ensemble):
    return {"h": qc.Continuum(p.c0 + p.c1 * ensemble.x + p.c2 * ensemble.x**2)}


def linear_model(derived=None, **parameters):
    """A mass that is linear in three parameters, so its posterior is exactly Gaussian."""
    parameters = {"c0": 4.0, "c1": 0.0, "c2": 0.0} | parameters
    return qc.Model(quadratic, parameters, units="lattice", derived=derived or {})


LINEAR = linear_model({"total": lambda p: p.c0 + p.c1 + p.c2})


def linear_data(seed=1):
    noise = np.linalg.cholesky(COVARIANCE) @ np.random.default_rng(seed).normal(size=len(X))
    return qc.Dataset(ENSEMBLES, MASSES, DESIGN @ [5.0, 0.3, 0.04] + noise, covariance=COVARIANCE)


@functools.cache
def linear_fit():
    return qc.fit(LINEAR, linear_data())


def generalised_least_squares(design, values, covariance):
    """The estimate, its covariance and chi-square."""
    inverse = np.linalg.inv(covariance)
    spread = np.linalg.inv(design.T @ inverse @ design)
    best = spread @ design.T @ inverse @ values
    return best, spread, (values - design @ best) @ inverse @ (values - design @ best)


_CUBE = np.stack(np.meshgrid(*[np.arange(-6, 7)] * 3), axis=-1).reshape(-1, 3)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)


def luscher(energy, L, dz):
    """p cot(delta) of two unit masses in the frame (0, 0, dz), by Ewald's sum for Z_00."""
    s = energy**2 - (2 * np.pi * dz / L) ** 2
    q2, gamma = (s / 4 - 1) * (L / (2 * np.pi)) ** 2, energy / np.sqrt(s)
    gaps = np.sum(((_CUBE - [0, 0, dz / 2]) / [1, 1, gamma]) ** 2, axis=1) - q2
    n = _CUBE[np.any(_CUBE, axis=1) & (np.abs(_CUBE).max(axis=1) <= 2)]
    u = (_NODES + 1) / 2
    lengths = np.sum((n * [1, 1, gamma]) ** 2, axis=1)
    dual = np.exp(-(np.pi**2) * lengths / u[:, None] ** 2) @ (-1.0) ** (n[:, 2] * dz)
    integral = _WEIGHTS @ ((np.expm1(u**2 * q2) + np.exp(u**2 * q2) * dual) / u**2)
    zeta = np.sum(np.exp(-gaps) / gaps) / np.sqrt(4 * np.pi) + gamma * np.pi * (integral / 2 - 1)
    return 2 * zeta / (gamma * L * np.sqrt(np.pi))


def free_level(L, dz, index):
    """The lowest three of the trivial irrep, for two identical unit masses and 4 < L < 7."""
    squares = {0: [(0, 0), (1, 1), (2, 2)], 1: [(0, 1), (1, 2), (1, 4)]}[dz][index]
    return np.sum(np.sqrt(1 + (2 * np.pi / L) ** 2 * np.array(squares)))


def repelled_level(a0, r0, L, dz, index):
    def condition(energy):
        p2 = (energy**2 - (2 * np.pi * dz / L) ** 2) / 4 - 1
        return -1 / a0 + r0 * p2 / 2 - luscher(energy, L, dz)

    low, high = free_level(L, dz, index), free_level(L, dz, index + 1)
    return brentq(condition, low + 1e-7, high - 1e-7, xtol=1e-14)


def scattering(p, ensemble):
    pion = qc.Continuum(ensemble.mass.pion)
    pair = qc.Channel(pion, pion, identical=True)
    return qc.Amplitude(pair, {0: qc.EffectiveRange(p.a0, p.r0)}), {"pion": pion}


SCATTERING = qc.Model(
    scattering,
    {"a0": 0.1, "r0": 0.0, "am": qc.Parameter(per_ensemble=True), "xi": qc.Parameter()},
    units="pion",
    masses={"pion": "am"},
    inelastic_threshold=4.0,
)
LATTICES = [qc.Ensemble("small", 24), qc.Ensemble("large", 32)]
TRUTH = np.array([0.3, 1.0, 0.06, 0.055, 3.5])
_level = qc.Observation.two_hadron
STATES = [  # every form that an energy can take, on an anisotropic lattice
    _level("small", (0, 0, 0), "A1g", 0, energy="shift"),
    _level("small", (0, 0, 0), "A1g", 1),
    _level("small", (0, 0, 1), "A1", 0, energy="cm", over="pion"),
    _level("large", (0, 0, 0), "A1g", 1, energy="shift", over="pion", free_level=0),
    _level("large", (0, 0, 1), "A1", 0, energy="cm"),
    _level("large", (0, 0, 1), "A1", 1, over="pion"),
    qc.Observation.single_hadron("small", "pion"),
    qc.Observation.single_hadron("large", "pion"),
    qc.Observation.single_hadron("large", "pion", (0, 1, 1)),
    qc.Observation.anisotropy("small"),
]


def exact_states(parameters):
    """The values of STATES, with no use of qcjax."""
    a0, r0, small, large, xi = parameters
    L1, L2 = 24 * xi * small, 32 * xi * large
    level = functools.partial(repelled_level, a0, r0)
    return np.array(
        [
            (level(L1, 0, 0) - 2) * small,
            level(L1, 0, 1) * small,
            np.sqrt(level(L1, 1, 0) ** 2 - (2 * np.pi / L1) ** 2),
            level(L2, 0, 1) - 2,
            np.sqrt(level(L2, 1, 0) ** 2 - (2 * np.pi / L2) ** 2) * large,
            level(L2, 1, 1),
            small,
            large,
            np.sqrt(1 + 2 * (2 * np.pi / L2) ** 2) * large,
            xi,
        ]
    )


@functools.cache
def scattering_data():
    values = exact_states(TRUTH)
    errors = 5e-4 * values * [20, 1, 1, 2, 1, 1, 1, 1, 1, 1]
    covariance = np.outer(errors, errors) * (0.3 + 0.7 * np.eye(len(values)))
    noise = np.linalg.cholesky(covariance) @ np.random.default_rng(3).normal(size=len(values))
    return qc.Dataset(LATTICES, STATES, values + noise, covariance=covariance)


@functools.cache
def scattering_fit():
    return qc.fit(SCATTERING, scattering_data())
