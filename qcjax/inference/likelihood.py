"""From a vector of parameters to the predicted data vector, and how well the two agree."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.data import Dataset
from qcjax.data.covariance import independent_blocks
from qcjax.errors import InputError, Status
from qcjax.inference.free_states import FreeStates, safe_energy
from qcjax.inference.least_squares import Linearisation
from qcjax.inference.model import Model, Theory, unknown
from qcjax.inference.parameters import ParameterSpace, Point
from qcjax.symmetry import check_irrep


@eqx.filter_jit
def _theory(space: ParameterSpace, vector: Array) -> Theory:
    return space.theory(space.table(vector))


def theory_at(space: ParameterSpace, vector: np.ndarray) -> Theory:
    """The model on every ensemble as NumPy arrays, with its scales and masses checked."""
    theory = jax.tree.map(np.asarray, _theory(space, vector))
    positive = {"L": theory.L, "the lattice spacing": theory.a}
    positive |= {f"the mass of {name!r}": mass for name, mass in _masses(theory).items()}
    for channel in theory.amplitude.channels if theory.amplitude is not None else ():
        positive["each mass in the amplitude"] = np.minimum(channel.first.mass, channel.second.mass)
    for what, values in positive.items():
        if np.shape(values) != (len(space.ensembles),):
            raise InputError(f"{what} must be one number on each ensemble")
        for ensemble, value in zip(space.ensembles, values, strict=True):
            if not 0 < value < np.inf:
                raise InputError(f"{what} must be positive, but is {value:g} on {ensemble}")
    for name in theory.masses.keys() & theory.hadrons.keys():
        if not np.allclose(theory.masses[name], theory.hadrons[name].mass, rtol=1e-10, atol=0):
            raise InputError(
                f"the model's function gives {name!r} the mass {theory.hadrons[name].mass[0]:g} on "
                f"{space.ensembles[0]}, but `masses` makes it {theory.masses[name][0]:g} in units "
                f"of {space.model.units}; use ensemble.mass[{name!r}]"
            )
    return theory


def _masses(theory: Theory) -> dict[str, Any]:
    return theory.masses | {name: hadron.mass for name, hadron in theory.hadrons.items()}


class Rows(eqx.Module):
    """What each entry of the data vector is, as arrays, and the change between its forms."""

    divisors: tuple[str, ...] = eqx.field(static=True)
    system: np.ndarray  # [data] ensemble
    frame: np.ndarray  # [data, 3]
    over: np.ndarray  # [data] 0 for lattice units, else 1 + a position in `divisors`
    levels: np.ndarray  # positions of the two-hadron levels
    cm: np.ndarray  # [levels] whether each is a centre-of-mass energy
    shifts: np.ndarray  # positions, among the levels, of the shifts
    free_level: np.ndarray  # [shifts]
    free: FreeStates | None
    singles: dict[str, np.ndarray]  # hadron -> positions
    anisotropies: np.ndarray  # positions

    def __init__(self, data: Dataset, theory: Theory) -> None:
        rows, named = data.observations, _masses(theory)
        for row in rows:
            for name in filter(None, (row.hadron, row.over)):
                if name not in named:
                    raise InputError(
                        f"{row}: {unknown('hadron', name, named)}. Name it in the model's "
                        f"`masses`, or return (amplitude, {{{name!r}: dispersion}})"
                    )
            if row.kind == "single" and any(row.frame) and row.hadron not in theory.hadrons:
                raise InputError(
                    f"{row} needs a dispersion relation: return "
                    f"(amplitude, {{{row.hadron!r}: dispersion}}) from the model's function"
                )
            if row.kind == "level":
                if theory.amplitude is None:
                    raise InputError(f"{row} is a two-hadron level, but the model has no amplitude")
                try:
                    check_irrep(row.frame, row.irrep or "")
                except InputError as error:
                    raise InputError(f"{row.origin or row}: {error}") from None

        self.divisors = tuple(dict.fromkeys(row.over for row in rows if row.over))
        self.system = data.ensemble_index
        self.frame = np.array([row.frame for row in rows], float)
        self.over = np.array([1 + self.divisors.index(r.over) if r.over else 0 for r in rows])
        self.levels = np.flatnonzero([row.kind == "level" for row in rows])
        self.anisotropies = np.flatnonzero([row.kind == "anisotropy" for row in rows])
        self.singles = {
            name: np.flatnonzero([row.hadron == name for row in rows])
            for name in dict.fromkeys(row.hadron for row in rows if row.hadron)
        }
        self.cm = np.array([rows[i].energy == "cm" for i in self.levels], bool)
        self.shifts = np.flatnonzero([rows[i].energy == "shift" for i in self.levels])
        shifted = level_rows(data, self.levels[self.shifts], "free_level")
        self.free_level = np.array([row[3] for row in shifted], int)
        self.free = FreeStates(theory.amplitude, theory.L, shifted) if shifted else None

    def unit(self, theory: Theory) -> Array:
        """`[data]` the unit of each entry, as an energy in the model's units."""
        masses = _masses(theory)
        units = jnp.stack([1 / theory.a_t, *(masses[name] for name in self.divisors)])
        return units[self.over, self.system]

    def momentum_squared(self, theory: Theory) -> Array:
        """`[levels]` P^2."""
        squared = jnp.sum(self.frame**2, axis=1) * (2 * jnp.pi / theory.L[self.system]) ** 2
        return squared[self.levels]

    def _subtracted(self, theory: Theory) -> Array:
        zero = jnp.zeros(len(self.levels))
        if self.free is None:
            return zero
        free = self.free.energies(theory.amplitude, theory.L, theory.a)
        return zero.at[self.shifts].set(free[jnp.arange(len(free)), self.free_level])

    def to_lab(self, theory: Theory, values: Array) -> Array:
        """`[levels]` lab energies in the model's units, from a data vector."""
        energy = (values * self.unit(theory))[self.levels] + self._subtracted(theory)
        return jnp.where(self.cm, jnp.sqrt(energy**2 + self.momentum_squared(theory)), energy)

    def from_lab(self, theory: Theory, energy: Array) -> Array:
        """`[levels]` lab energies in the form in which the data give them."""
        squared = energy**2 - self.momentum_squared(theory)
        energy = jnp.where(self.cm, jnp.sqrt(jnp.where(squared > 0, squared, 1.0)), energy)
        return (energy - self._subtracted(theory)) / self.unit(theory)[self.levels]

    def one_hadron(self, theory: Theory) -> tuple[Array, Array]:
        """A data vector with the single-hadron energies and anisotropies, and where it is valid."""
        values, valid = jnp.zeros(len(self.system)), jnp.ones(len(self.system), bool)
        for name, rows in self.singles.items():
            system = self.system[rows]
            if name in theory.hadrons:
                hadron = jax.tree.map(lambda leaf, i=system: leaf[i], theory.hadrons[name])
                k = 2 * jnp.pi * self.frame[rows] / theory.L[system, None]
                energy, real = jax.vmap(safe_energy)(hadron, k, theory.a[system])
            else:
                energy = theory.masses[name][system]
                real = energy > 0
            values, valid = values.at[rows].set(energy), valid.at[rows].set(real)
        values = values / self.unit(theory)
        if len(self.anisotropies):
            xi = (theory.a / theory.a_t)[self.system[self.anisotropies]]
            values = values.at[self.anisotropies].set(xi)
        return values, valid


def level_rows(data: Dataset, positions: np.ndarray, index: str = "level") -> list[Any]:
    """(ensemble index, frame, irrep, level) of some entries of the data vector."""
    system, rows = data.ensemble_index, data.observations
    return [
        (int(system[i]), rows[i].frame, rows[i].irrep, getattr(rows[i], index)) for i in positions
    ]


@eqx.filter_jit
def _lab_energies(rows: Rows, theory: Theory, values: Array) -> Array:
    return rows.to_lab(theory, values)


def _whitening(data: Dataset) -> tuple[np.ndarray, float]:
    """W with W^T W = C^-1, and log det C. W is a vector for uncorrelated data."""
    errors, correlation = data.errors, data.correlation
    blocks, log_det = independent_blocks(correlation), 2 * float(np.sum(np.log(errors)))
    if len(blocks) == len(errors):
        return 1 / errors, log_det
    whitening = np.zeros_like(correlation)
    for block in blocks:
        eigenvalues, vectors = np.linalg.eigh(correlation[np.ix_(block, block)])
        whitening[np.ix_(block, block)] = (vectors / np.sqrt(eigenvalues)) @ vectors.T
        log_det += float(np.sum(np.log(eigenvalues)))
    return whitening / errors, log_det


class Likelihood(eqx.Module):
    """A model bound to data: pure JAX functions of the free parameters, with no host callback.

        log L = -(y - f)^T C^-1 (y - f) / 2 - log det(2 pi C) / 2

    Here `y` is the data vector and `f` the model's prediction of each entry, in the form and the
    units in which it was measured. Every method takes the parameters as a vector in the order of
    `names`, or as a map from names to values. The object is a pytree: pass it to a jitted function
    as an argument, and other data of the same shape reuse the compiled program.

    Args:
        model: The model.
        data: The data.
        start: Parameter values that replace the model's starting values.
        accuracy: Numerical settings of the quantization condition.
    """

    space: ParameterSpace
    rows: Rows
    batch: Any
    values: np.ndarray
    whitening: np.ndarray
    log_norm: np.ndarray
    objective: str = eqx.field(static=True)
    mu: float = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        data: Dataset,
        *,
        start: Mapping[str, Any] | None = None,
        accuracy: Any = None,
    ) -> None:
        space = ParameterSpace(model, data, start)
        theory = theory_at(space, space.start)
        self.space, self.rows, self.values = space, Rows(data, theory), data.values
        self.whitening, log_det = _whitening(data)
        self.log_norm = np.asarray(-(log_det + len(data) * np.log(2 * np.pi)) / 2)
        self.objective, self.mu, self.batch = "spectrum", 0.0, None
        if len(self.rows.levels):
            from qcjax.spectrum import Accuracy, LevelBatch

            self.batch = LevelBatch.plan(
                theory.amplitude,
                theory.L,
                theory.a,
                level_rows(data, self.rows.levels),
                np.asarray(_lab_energies(self.rows, theory, data.values)),
                accuracy=accuracy or Accuracy(),
            )

    @property
    def names(self) -> tuple[str, ...]:
        """The free parameters; a per-ensemble one appears as `name[ensemble]`."""
        return self.space.names

    def point(self, parameters: Any) -> Point:
        """The model at these parameter values."""
        return Point(self.space, self.space.vector(parameters))

    def with_values(self, values: Any) -> Likelihood:
        """The same likelihood for another data vector, such as a resample."""
        if np.shape(values) != np.shape(self.values):
            raise InputError(f"expected {len(self.values)} values, not shape {np.shape(values)}")
        return replaced(self, values=values)

    def predict(self, parameters: Any) -> tuple[Array, Array]:
        """The predicted data vector, and a `Status` for each entry. A failed entry is NaN."""
        predicted, status = self._predict(self.space.table(self.space.vector(parameters)))
        return jnp.where(status == 0, predicted, jnp.nan), status

    def residuals(self, parameters: Any) -> tuple[Array, Array]:
        """Whitened residuals, whose squares sum to chi-square, and the status of each entry.

        A failed entry counts as matching the data, with zero gradient: look at the status.
        """
        predicted, status = self._predict(self.space.table(self.space.vector(parameters)))
        return self._whiten(predicted - self.values), status

    def log_likelihood(self, parameters: Any) -> Array:
        """log L without the priors; minus infinity if any level fails."""
        residuals, status = self.residuals(parameters)
        return jnp.where(jnp.all(status == 0), self.log_norm - residuals @ residuals / 2, -jnp.inf)

    def linearise(self, vector: Array) -> Linearisation:
        """The residuals of data and Gaussian priors with their exact Jacobian.

        An entry depends only on its own ensemble's parameters, so one tangent serves a
        per-ensemble parameter on all ensembles: the cost does not grow with their number.
        """
        space, table = self.space, self.space.table(vector)

        def predict(steps: Array) -> tuple[Array, tuple[Array, Array]]:
            moved = {name: table[name] + steps[i] for i, name in enumerate(table)}
            predicted, status = self._predict(moved)
            return predicted, (predicted, status)

        slopes, (predicted, status) = jax.jacfwd(predict, has_aux=True)(jnp.zeros(len(table)))
        slots = jnp.stack([space.slots[name] for name in table], axis=1)[self.rows.system]
        each = jnp.arange(len(predicted))[:, None]
        jacobian = jnp.zeros((len(predicted), len(vector))).at[each, slots].set(slopes)
        priors = (vector - space.prior_mean) * space.prior_weight
        return Linearisation(
            jnp.concatenate([self._whiten(predicted - self.values), priors]),  # type: ignore[arg-type]
            jnp.concatenate([self._whiten(jacobian), jnp.diag(space.prior_weight)]),  # type: ignore[arg-type]
            predicted,
            status,
        )

    def numerical_error(self, vector: Array, predicted: Array) -> tuple[Array, Array]:
        """The numerical error of each predicted entry, and its status after the slower checks."""
        error, status = jnp.zeros(len(self.values)), jnp.zeros(len(self.values), int)
        if self.batch is None:
            return error, status
        theory, rows = self.space.theory(self.space.table(vector)), self.rows
        energy = rows.to_lab(theory, predicted)
        spread, checked = self.batch.verify(
            theory.amplitude, theory.L, theory.a, energy, floor=theory.limits.get("floor")
        )
        _, spread = jax.jvp(lambda e: rows.from_lab(theory, e), (energy,), (spread,))
        return error.at[rows.levels].set(spread), status.at[rows.levels].set(checked)

    def detours(self) -> list[Likelihood]:
        """Easier problems whose minima are good starting values for this one."""
        if self.batch is None or self.objective != "spectrum":
            return []
        return [replaced(self, objective="distance")]

    def _whiten(self, x: Array) -> Array:
        return (x.T * self.whitening).T if self.whitening.ndim == 1 else self.whitening @ x

    def _predict(self, table: Mapping[str, Array]) -> tuple[Array, Array]:
        theory, rows = self.space.theory(table), jax.tree.map(jnp.asarray, self.rows)
        predicted, valid = rows.one_hadron(theory)
        status = jnp.where(valid, Status.OK, Status.INVALID_PARAMETERS)
        if self.batch is not None:
            levels, level_status = self._levels(theory, rows)
            predicted = predicted.at[rows.levels].set(levels)
            status = status.at[rows.levels].set(level_status)
        lost = (status == 0) & ~jnp.isfinite(predicted)
        status = jnp.where(lost, Status.INVALID_PARAMETERS, status)
        return jnp.where(status == 0, predicted, self.values), status

    def _levels(self, theory: Theory, rows: Rows) -> tuple[Array, Array]:
        system, floor = (theory.amplitude, theory.L, theory.a), theory.limits.get("floor")
        measured = rows.to_lab(theory, self.values)
        if self.objective == "spectrum":
            guess = jax.lax.stop_gradient(measured)
            energy, status = self.batch.solve(*system, guess, floor=floor)
            return rows.from_lab(theory, energy), status
        if self.objective == "distance":
            step = self.batch.distance(*system, measured, floor=floor)
        else:
            step = self._determinant_step(system, measured)
        # The step is converted linearly, as the covariance of these residuals is.
        _, change = jax.jvp(lambda e: rows.from_lab(theory, e), (measured,), (step,))
        return jnp.asarray(self.values)[rows.levels] + change, jnp.zeros(len(step), int)

    def _determinant_step(self, system: tuple[Any, ...], energy: Array) -> Array:
        """-Omega / Omega', with Omega = det H / sqrt(det(mu^2 + H^2)) and H = K^-1 - B.

        Dividing by the slope is the linear propagation of the energies' covariance to Omega.
        """

        def omega(energy: Array) -> Array:
            h = self.batch.condition(*system, energy)
            regulated = self.mu**2 * jnp.eye(h.shape[-1]) + h @ h
            return jnp.linalg.det(h) / jnp.sqrt(jnp.linalg.det(regulated))

        value, slope = jax.jvp(omega, (energy,), (jnp.ones_like(energy),))
        return -value / slope


def replaced(module: Any, **changes: Any) -> Any:
    """A copy of a frozen module with some fields changed."""
    result = copy.copy(module)
    for name, value in changes.items():
        object.__setattr__(result, name, value)
    return result
