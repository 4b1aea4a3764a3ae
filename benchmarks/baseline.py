"""F_a of arXiv:2408.07062 in plain NumPy and SciPy: a timing baseline and an independent check.

    F_a = s/(2E) [L^-3 sum_k - int d^3k/(2 pi)^3] 4 pi Y_lm(k*) conj(Y_l'm'(k*)) G(D) / (D - i eps)

Y_lm is a solid harmonic, s is 1/2 for identical particles and else 1, and D = Omega_1(k)^2 - w^2
with w = (E^2 + Omega_1(k)^2 - Omega_2(P - k)^2)/(2E). With D in units of (2 pi/L)^2 the window is
G = exp(2 pi eta (sqrt(dmax - D) - sqrt(dmax))). The integral has `nodes` Gauss points on each ray
of the Lebedev rule of the given `order`. No error is estimated: vary dmax, nodes and order.
Indices run over l ascending (even only for identical particles), then m from -l to l.
"""

from math import factorial, pi, prod, sqrt
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import lebedev_rule
from scipy.optimize import brentq, newton, root


class Particle(NamedTuple):
    """Omega^2 = m^2 + k^2 + a^2 (alpha1 (k^2)^2 + alpha2 sum_i k_i^4 + alpha3 m^2 k^2)."""

    mass: float
    alpha1: float = 0.0
    alpha2: float = 0.0
    alpha3: float = 0.0

    def omega_squared(self, k: np.ndarray, a: float) -> tuple[np.ndarray, np.ndarray]:
        """Omega^2 and its gradient at real or complex momenta k[..., 3]."""
        quadratic = 1 + a**2 * self.alpha3 * self.mass**2
        quartic = a**2 * (self.alpha1 * (k * k).sum(-1, keepdims=True) + self.alpha2 * k * k)
        value = self.mass**2 + (k * k * (quadratic + quartic)).sum(-1)
        return value, k * (2 * quadratic + 4 * quartic)


class System(NamedTuple):
    """Two particles in a box of side L and spacing a, with total momentum 2 pi frame/L."""

    first: Particle
    second: Particle
    identical: bool
    L: float
    a: float = 0.0
    frame: tuple[int, int, int] = (0, 0, 0)


def solid_harmonic(l: int, m: int, k: np.ndarray) -> np.ndarray:
    """sqrt(4 pi) |k|^l Y_lm(k), Condon-Shortley, as a polynomial, so that k may be complex."""
    up, down, z = -(k[:, 0] + 1j * k[:, 1]) / 2, (k[:, 0] - 1j * k[:, 1]) / 2, k[:, 2]
    powers = [(p, p - m, l + m - 2 * p) for p in range(max(m, 0), (l + m) // 2 + 1)]
    terms = [up**p * down**q * z**r / prod(map(factorial, (p, q, r))) for p, q, r in powers]
    return sqrt((2 * l + 1) * factorial(l + m) * factorial(l - m)) * np.sum(terms, axis=0)


def f_parts(
    energy: float, system: System, lmax: int = 0, *,
    eta: float = 0.8, dmax: float = 25.0, nodes: int = 32, order: int = 29,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """(Re F_a, rho_a) at a lab energy: F_a = Re F_a - i rho_a, each continued below threshold."""
    first, second, identical, L, a, frame = system
    unit = 2 * pi / L
    P, top = unit * np.array(frame), dmax * unit**2
    if energy <= np.linalg.norm(P) or (identical and first != second):
        raise ValueError("the energy must exceed |P|, and identical particles must be equal")
    beta, gamma = P / energy, energy / sqrt(energy**2 - P @ P)
    boost = np.eye(3) + gamma**2 / (gamma + 1) * np.outer(beta, beta)
    index = [(l, m) for l in range(0, lmax + 1, 2 if identical else 1) for m in range(-l, l + 1)]

    def kernel(k: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """D, its gradient, and k*."""
        (W1, dW1), (W2, dW2) = first.omega_squared(k, a), second.omega_squared(P - k, a)
        w = (energy**2 + W1 - W2)[..., None] / (2 * energy)
        return W1 - w[..., 0] ** 2, dW1 - w / energy * (dW1 + dW2), k @ boost - gamma * beta * w

    def total(k: np.ndarray, weight: np.ndarray | float, *, pole: bool = False) -> np.ndarray:
        """The weighted sum of harmonics over k, times G/D unless k lies on the pole."""
        D, _, k_star = kernel(k)
        if not pole:
            weight = weight * np.exp(L * eta * (np.sqrt(top - D) - sqrt(top))) / D
        Y = {lm: solid_harmonic(*lm, k_star) for lm in index}
        conjugate = np.array([(-1) ** m * Y[l, -m] for l, m in index])  # analytic in k
        return (np.array(list(Y.values())) * weight) @ conjugate.T

    # Rays leave the minimum of D, stretched along P so that D = bottom + t^2 in the continuum.
    share = (1 + (first.mass**2 - second.mass**2) * (gamma / energy) ** 2) / 2
    centre = root(lambda k: kernel(k)[1], share * P, tol=1e-13).x
    bottom = float(kernel(centre)[0])
    directions, solid_angle = lebedev_rule(order)
    rays, measure = directions.T @ boost, gamma * solid_angle / (2 * pi) ** 3

    def ray(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        D, gradient, _ = kernel(centre + t[:, None] * rays)
        return D, (gradient * rays).sum(-1)

    def crossing(D: float) -> np.ndarray:
        start = np.full(len(rays), np.emath.sqrt(D - bottom))
        t = newton(lambda t: ray(t)[0] - D, start, lambda t: ray(t)[1], tol=1e-9 * unit)
        if not (abs(ray(t)[0] - D).max() < 1e-11 * top and ([t, ray(t)[1]] / start).real.min() > 0):
            raise ValueError("D turns over inside the window: lower dmax")
        return t

    edge = crossing(top)
    reach = int(np.abs(centre + edge[:, None] * rays).max() / unit) + 1
    k = unit * (np.indices(3 * [2 * reach + 1]).reshape(3, -1).T - reach)
    D, gradient, _ = kernel(k)
    rising = (gradient * (k - centre)).sum(-1) > -1e-9 * top  # not beyond the turnover

    # The contour passes above the pole, from i h to the edge; the Hermitian part is the PV.
    x, gauss = np.polynomial.legendre.leggauss(nodes)
    theta, h = pi / 4 * (x[:, None] + 1), 1.2 * unit + sqrt(max(bottom, 0))
    t = edge * np.sin(theta) + 1j * h * np.cos(theta)
    dt = (edge * np.cos(theta) - 1j * h * np.sin(theta)) * pi / 4 * gauss[:, None]
    integral = total((centre + t[..., None] * rays).reshape(-1, 3), (measure * t**2 * dt).ravel())
    real = total(k[(top > D) & rising], L**-3.0) - (integral + integral.conj().T) / 2
    rho = np.zeros_like(real)
    if abs(bottom) > 1e-14 * top:  # rho vanishes at threshold, where the root is double
        t = crossing(0.0)
        rho = total(centre + t[:, None] * rays, pi * measure * t**2 / ray(t)[1], pole=True)
    return real / ((4 if identical else 2) * energy), rho / ((4 if identical else 2) * energy)


def f_matrix(energy: float, system: System, lmax: int = 0, **settings: Any) -> np.ndarray:
    """The complex matrix F_a at a lab energy; the settings are those of `f_parts`."""
    real, rho = f_parts(energy, system, lmax, **settings)
    return real - 1j * rho


def s_wave_level(
    guess: float,
    system: System,
    a0: float,
    r0: float = 0.0,
    *,
    width: float = 2e-3,
    **settings: Any,
) -> float:
    """The lab energy within `width` of `guess` that solves p cot(delta) = -1/a0 + r0 p^2/2."""
    m1, m2 = system.first.mass, system.second.mass

    def condition(energy: float) -> float:
        s = energy**2 - (2 * pi / system.L) ** 2 * sum(n * n for n in system.frame)
        p2 = (s - (m1 + m2) ** 2) * (s - (m1 - m2) ** 2) / (4 * s)
        real = f_parts(energy, system, **settings)[0][0, 0].real
        return -1 / a0 + r0 * p2 / 2 - (16 if system.identical else 8) * pi * sqrt(s) * real

    level = brentq(condition, guess - width, guess + width, xtol=1e-10 * m1)
    if abs(condition(level)) > 1e-2 * (m1 + 1 / abs(a0)):
        raise ValueError("the bracket holds a free energy, not a level: move or narrow it")
    return level
