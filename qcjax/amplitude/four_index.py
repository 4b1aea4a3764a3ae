"""Amplitudes on the paper's full space (l m, alpha beta).

With g = 4 pi |k*|^(l + alpha) Y_lm Y_(alpha beta), an amplitude is given by its K matrix,

    K_a(k_in, k_out) = g(k_in)^H K_a g(k_out),      M_a^-1 = K_a^-1 - i rho_a,

which is M_a itself at tree level. The functions g are not independent and K_a is singular, so the
condition is det[1 - K_a Re F_a] = 0, on the independent functions of one irrep.
"""

import abc
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from qcjax.amplitude import decomposition
from qcjax.amplitude.base import AbstractAmplitude, Form, Projection, Setting
from qcjax.amplitude.partial_waves import Amplitude
from qcjax.amplitude.waves import Kinematics, Wave
from qcjax.errors import InputError
from qcjax.kinematics import Box, Channel
from qcjax.kinematics.dispersion import dot
from qcjax.kinematics.leaves import Real, UserFunction, is_traced, real, require_scalars
from qcjax.loop import phase_space
from qcjax.loop.accuracy import DEFAULT_ACCURACY, Accuracy
from qcjax.symmetry import harmonics, irreps
from qcjax.symmetry.harmonics import Terms

_ASYMMETRY = 1e-6  # the part of K_a that may break a symmetry, as rounding does
_POLE_SCAN = np.linspace(0, 1, 49)


class Collision(NamedTuple):
    """What a four-index amplitude may depend on, besides the momenta of its legs."""

    cm_energy: Array
    lab_energy: Array
    momentum: Array  # [3] P
    p2: Array
    a: Array


@functools.cache
def four_indices(lmax: int, alpha_max: int, *, identical: bool) -> tuple[tuple[int, ...], ...]:
    """(l, m, alpha, beta) of each row of `f_matrix` and of a four-index amplitude."""
    return tuple(
        (l, m, alpha, beta)
        for l in harmonics.waves(lmax, identical)
        for m in range(-l, l + 1)
        for alpha in harmonics.waves(alpha_max, identical, "alpha_max")
        for beta in range(-alpha, alpha + 1)
    )


class AbstractFourIndex(AbstractAmplitude):
    """One channel whose K_a is known on (l m, alpha beta)."""

    lmax: eqx.AbstractVar[int]
    alpha_max: eqx.AbstractVar[int]

    @abc.abstractmethod
    def scaled_components(self, at: Setting) -> tuple[Array, Array]:
        """K_a with momenta in units of 2 pi/L, and whether it can be trusted."""

    @property
    def indices(self) -> tuple[tuple[int, ...], ...]:
        """(l, m, alpha, beta) of each row of `k_matrix`."""
        return four_indices(self.lmax, self.alpha_max, identical=self.channels[0].identical)

    @property
    def terms(self) -> tuple[Terms, ...]:
        return (self._basis[0],)

    @property
    def _basis(self) -> tuple[Terms, np.ndarray]:
        return harmonics.four_index_basis(self.lmax, self.alpha_max, self.channels[0].identical)

    def _powers(self, unit: Array) -> Array:
        """The factors that take components to units of 2 pi/L."""
        each = unit ** np.array([l + alpha for l, _, alpha, _ in self.indices])
        return each[:, None] * each

    def _normalisation(self, cm_energy: Array) -> Array:
        """K_a times p cot(delta)."""
        return 8 * jnp.pi * cm_energy * (2 if self.channels[0].identical else 1)

    def form(self, at: Setting, projections: tuple[Projection, ...]) -> Form:
        (projection,) = projections
        if not sum(projection.copies):
            return Form.plain(jnp.zeros((0, 0)))
        components, valid = self.scaled_components(at)
        block, asymmetry = _project(components, self._basis[1], projection.combinations)
        block = jnp.where(valid & (asymmetry <= _ASYMMETRY), block, jnp.nan)
        padding = jnp.diag(1 - projection.present)
        border = padding - block * (at.unit / self._normalisation(at.energy))
        return Form(padding, jnp.diag(projection.present), border)

    def k_matrix(self, energy: Real, box: Box) -> Array:
        """K_a at a lab energy, in the basis and normalisation of `f_matrix`.

        An array of energies gives one matrix for each of its entries.
        """
        if not isinstance(box, Box):
            raise InputError("k_matrix takes an energy and a Box, in this order")
        require_scalars(box)
        self.check(box)
        value = _k_matrices(self, real(energy), box)
        if not is_traced(value) and not np.isfinite(value).all():
            raise InputError(
                f"K_a is singular at the lab energy {energy}, or E^2 is not above P^2"
            )
        return value

    def m_matrix(self, energy: Real, box: Box, *, accuracy: Accuracy = DEFAULT_ACCURACY) -> Array:
        """The complex M_a = (1 - i K_a rho_a)^-1 K_a at a lab energy, in the same basis."""
        k = self.k_matrix(energy, box)
        rho = phase_space(
            energy,
            self.channels[0],
            box,
            lmax=self.lmax,
            alpha_max=self.alpha_max,
            accuracy=accuracy,
        )
        return _unitarised(k, rho, self._powers(2 * jnp.pi / box.L))

    def _k_matrix(self, at: Setting) -> Array:
        components, valid = self.scaled_components(at)
        return jnp.where(valid, components / self._powers(at.unit), jnp.nan)

    def check(self, box: Box) -> None:
        """Raise if the amplitude cannot hold in this box. Under a trace, levels are NaN instead."""


def _project(components: Array, basis: np.ndarray, combinations: Any) -> tuple[Array, Array]:
    """K_a between the `combinations`, and the share of it that a real symmetric block misses."""
    image = basis.conj().T @ (components @ (basis @ combinations))
    block = combinations.T @ image.real
    block = (block + block.T) / 2
    missed = jnp.abs(stop_gradient(image - combinations @ block)).max()
    return block, missed / (jnp.abs(stop_gradient(components)).max() + 1e-300)


def _setting(cm_energy: Array, box: Box) -> Setting:
    unit = 2 * jnp.pi / box.L
    return Setting(energy=cm_energy, momentum=box.momentum, a=box.a, unit=unit, floor=cm_energy)


@jax.jit
def _k_matrices(amplitude: AbstractFourIndex, energy: Array, box: Box) -> Array:
    def one(cm_energy: Array) -> Array:
        return amplitude._k_matrix(_setting(cm_energy, box))

    return jnp.vectorize(one, signature="()->(n,n)")(box.cm_energy(energy))


@jax.jit
def _unitarised(k: Array, rho: Array, powers: Array) -> Array:
    """In units of 2 pi/L, so that the solution is as well conditioned in any units."""
    k, rho = k * powers, rho / powers
    return jnp.linalg.solve(np.eye(len(powers)) - 1j * k @ rho, k) / powers


@jax.jit
def _diagnose(amplitude: AbstractFourIndex, box: Box) -> tuple[Array, Array]:
    """The components a little above threshold, and whether they can be trusted."""
    return amplitude.scaled_components(_setting(1.0372 * amplitude.channels[0].threshold, box))


class FourIndexAmplitude(AbstractFourIndex):
    """An amplitude that mixes partial waves, depends on P, or has the second pair of indices.

    K_a must be real and symmetric as a function of momenta, and have the symmetry of each frame
    in which it is used. It must have no pole in the energy: put a resonance in `waves`.
    `from_momenta` takes the function of momenta in place of components.

    Args:
        channel: The two hadrons.
        components: K_a, as a matrix in the basis of `f_matrix`, or as a map such as
            `{((0, 0, 0, 0), (2, 0, 0, 0)): 0.3}` from two (l, m, alpha, beta) to a value. A map
            need not repeat Hermitian conjugates. Or a JAX function `components(at, *parameters)`
            that returns either; `at` has `cm_energy`, `lab_energy`, `momentum`, `p2` and `a`.
        parameters: The function's parameters, which may be traced.
        lmax: The highest l. Identical particles have only even l and alpha.
        alpha_max: The highest alpha.
        waves: Partial waves as for `Amplitude`, whose K matrix is added.
    """

    channels: tuple[Channel, ...]
    source: Any
    added: Amplitude | None
    lmax: int = eqx.field(static=True)
    alpha_max: int = eqx.field(static=True)

    def __init__(
        self,
        channel: Channel,
        components: Any,
        parameters: Sequence[Any] = (),
        *,
        lmax: int,
        alpha_max: int = 0,
        waves: Mapping[int, Wave] | None = None,
    ) -> None:
        if not isinstance(channel, Channel):
            raise InputError(f"a four-index amplitude has one Channel, not {channel!r}")
        self.channels = (channel,)
        self.lmax = harmonics.waves(lmax, channel.identical)[-1]
        self.alpha_max = harmonics.waves(alpha_max, channel.identical, "alpha_max")[-1]
        harmonics.four_index_basis(self.lmax, self.alpha_max, channel.identical)
        self.added = None if waves is None else Amplitude(channel, waves)
        if self.added is not None and max(self.added.waves, default=0) > self.lmax:
            raise InputError(f"`waves` has l = {max(self.added.waves)}, above lmax = {lmax}")
        if not isinstance(parameters, list | tuple):
            raise InputError(f"`parameters` must be a list or a tuple, not {parameters!r}")
        if isinstance(components, _OfMomenta):
            self.source = _OfMomenta(components.function, parameters)
            _check_arguments(components.function, ("k_in", "k_out", "at"), parameters)
        elif callable(components):
            self.source = UserFunction(components, parameters)
            _check_arguments(components, ("at",), parameters)
        elif parameters:
            raise InputError("`parameters` are for components that are given as a function")
        else:
            self.source = _as_matrix(components, self.indices)

    @classmethod
    def from_momenta(
        cls,
        channel: Channel,
        function: Callable[..., Any],
        parameters: Sequence[Any] = (),
        *,
        lmax: int,
        alpha_max: int = 0,
        waves: Mapping[int, Wave] | None = None,
    ) -> Self:
        """The amplitude K_a = function(k_in, k_out, at, *parameters), decomposed as in the paper.

        `k_in` and `k_out` are lab momenta of the first hadron, of shape [3]. The function is
        evaluated at complex momenta, which continues it below threshold, so it must be analytic:
        write `k @ k`, not `norm(k)**2`. The other arguments are those of the class.
        """
        found = cls(
            channel, _OfMomenta(function), parameters, lmax=lmax, alpha_max=alpha_max, waves=waves
        )
        if found.lmax > decomposition.MAX_L:
            raise InputError(f"a function of momenta is decomposed up to l = {decomposition.MAX_L}")
        return found

    def _collision(self, at: Setting, cm_energy: Array) -> Collision:
        lab_energy = jnp.sqrt(cm_energy**2 + dot(at.momentum, at.momentum))
        p2 = self.channels[0].momentum_squared(cm_energy)
        return Collision(cm_energy, lab_energy, at.momentum, p2, at.a)

    def scaled_components(self, at: Setting) -> tuple[Array, Array]:
        source, here = self.source, self._collision(at, at.energy)
        if not isinstance(source, UserFunction):
            return source * self._powers(at.unit), jnp.array(True)
        if not isinstance(source, _OfMomenta):
            matrix = _as_matrix(source(here), self.indices) * self._powers(at.unit)
            return matrix, self._has_no_pole(source, at)

        k_in, k_out = at.unit * np.array([[0.31, -0.17, 0.43], [0.23, 0.37, 0.29]])
        sample = jax.eval_shape(lambda: jnp.asarray(source(k_in, k_out, here)))
        if sample.shape or jnp.iscomplexobj(sample):
            raise InputError(
                "a function of momenta must return one real number at real momenta: K_a, which is "
                "M_a without its phase space"
            )
        matrix, analytic = decomposition.decompose(
            lambda k, q: jnp.asarray(source(k, q, here), complex),
            self.channels[0],
            at,
            self.lmax,
            self.alpha_max,
        )
        return matrix, analytic & self._has_no_pole(functools.partial(source, k_in, k_out), at)

    def _has_no_pole(self, function: Callable[[Collision], Any], at: Setting) -> Array:
        """Whether `function` stays finite from the floor up, as the count of levels assumes."""

        def probe(cm_energy: Array) -> Array:
            leaves = jax.tree.leaves(function(self._collision(at, cm_energy)))
            values = jnp.concatenate([jnp.ravel(leaf).real for leaf in [cm_energy * 0, *leaves]])
            return values @ (1.5 + np.cos(np.arange(len(values))))

        scan = stop_gradient(at.floor + (at.energy - at.floor) * _POLE_SCAN)
        value, slope = stop_gradient(jax.jvp(jax.vmap(probe), (scan,), (jnp.ones_like(scan),)))
        step = jnp.diff(value) * jnp.sign(at.energy - at.floor)
        against = (step * slope[1:] < 0) & (step * slope[:-1] < 0)
        return ~jnp.any(against & (jnp.abs(step) > 1e-9 * jnp.abs(value[1:])))

    def form(self, at: Setting, projections: tuple[Projection, ...]) -> Form:
        own = super().form(at, projections)
        if self.added is None or not len(own.border):
            return own
        (projection,), (terms,), (wanted,) = projections, self.terms, self.added.terms
        slots = np.flatnonzero(np.repeat([term in wanted for term in terms], projection.copies))
        functions = np.repeat([term in wanted for term in terms], [2 * l + 1 for l, _ in terms])
        part = Projection(
            projection.combinations[np.flatnonzero(functions)][:, slots],
            projection.present[slots],
            tuple(projection.copies[terms.index(term)] for term in wanted),
        )
        waves = self.added.form(at, (part,))
        # Eliminating the waves' M from this border leaves minus the sum of the two K matrices.
        link = jnp.pad(own.coupling[:, slots], ((0, 0), (0, len(waves.border))))
        corner = jnp.block([[waves.regular, waves.coupling], [waves.coupling.T, waves.border]])
        return Form(
            own.regular,
            jnp.pad(own.coupling, ((0, 0), (0, len(corner)))),
            jnp.block([[own.border, link], [link.T, corner]]),
            waves.offset,
            waves.weight,
        )

    def _k_matrix(self, at: Setting) -> Array:
        total = super()._k_matrix(at)
        for l, wave, _ in () if self.added is None else self.added.blocks():
            value = self._normalisation(at.energy) / wave.matrix(
                Kinematics(at.energy, l, self.channels)
            )
            total += jnp.where(np.diag([(i[0], i[2]) == (l, 0) for i in self.indices]), value, 0)
        return total

    def check(self, box: Box) -> None:
        if is_traced((self, box)):
            return
        found = _diagnose(self, box)
        if is_traced(found):
            return
        components, trusted = map(np.asarray, found)
        if not np.isfinite(components).all():
            raise InputError("the amplitude is not finite just above threshold")
        if not trusted:
            raise InputError(
                "the amplitude or the dispersion relation is not analytic in the momenta; write "
                "`k @ k`, and use neither norm, abs nor a cast to float"
            )
        terms, basis = self._basis
        matrix = basis.conj().T @ components @ basis
        limit = _ASYMMETRY * np.abs(components).max()
        if np.abs(matrix - matrix.real.T).max() > limit:
            raise InputError(
                "K_a(k_in, k_out) must be real and symmetric; a component with m or beta other "
                "than 0 needs its partner with the opposite signs"
            )
        rebuilt = np.zeros_like(matrix)
        for irrep in irreps(box.frame):
            rows = harmonics.projector(terms, box.frame, irrep)
            block = rows[0].T @ matrix @ rows[0]
            rebuilt += sum(row @ block @ row.T for row in rows)
        if np.abs(matrix - rebuilt).max() > limit:
            raise InputError(f"the amplitude does not have the symmetry of frame {box.frame}")


class _OfMomenta(UserFunction):
    """A function of the two momenta, as opposed to one that returns components."""


def _check_arguments(
    function: Callable[..., Any], names: tuple[str, ...], parameters: Sequence[Any]
) -> None:
    try:
        inspect.signature(function).bind(*names, *parameters)
    except TypeError:
        raise InputError(
            f"the function must take the arguments ({', '.join(names)}) and then "
            f"{len(parameters)} parameter(s)"
        ) from None


def _as_matrix(components: Any, indices: tuple[tuple[int, ...], ...]) -> Array:
    """A matrix, or a map from pairs of indices, as a complex matrix."""
    size = len(indices)
    if not isinstance(components, Mapping):
        try:
            matrix = jnp.asarray(components, complex)
        except (TypeError, ValueError):
            raise InputError(f"components are a matrix or a map, not {components!r}") from None
        if matrix.shape != (size, size):
            raise InputError(
                f"lmax and alpha_max give {size} x {size} components, not shape {matrix.shape}"
            )
        return matrix
    entries = {}
    for key, value in components.items():
        if not (isinstance(key, tuple) and len(key) == 2 and all(i in indices for i in key)):
            raise InputError(
                f"{key!r} is not a pair of (l, m, alpha, beta) from {indices[0]} to {indices[-1]}; "
                "identical particles have only even l and alpha"
            )
        if isinstance(value, str) or value is None or np.ndim(value):
            raise InputError(f"the component {key} must be one number, not {value!r}")
        row, column = map(indices.index, key)
        entries[row, column] = value
        entries.setdefault((column, row), value.conjugate())
    rows, columns = np.array(list(entries), int).reshape(-1, 2).T
    values = jnp.array(list(entries.values()), complex)
    return jnp.zeros((size, size), complex).at[rows, columns].set(values)
