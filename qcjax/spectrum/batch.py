"""Many levels of many boxes, frames and irreps in one compiled function, as a fit needs them."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.amplitude.base import AbstractAmplitude
from qcjax.kinematics import Frame
from qcjax.loop.accuracy import DEFAULT_ACCURACY, Accuracy
from qcjax.spectrum import geometry as geometries
from qcjax.spectrum.condition import Problem
from qcjax.spectrum.free import check_count
from qcjax.spectrum.geometry import Geometry
from qcjax.spectrum.solutions import SCAN, make_problem, one_level
from qcjax.spectrum.tables import tabulate


class LevelBatch(eqx.Module):
    """Rows, each one level of one system, padded to a common shape.

    A *system* is an amplitude with its L and a. The methods take them stacked along a first axis,
    with `floor` (E*, one for each system) or None. Energies are lab energies, one for each row.
    """

    system: np.ndarray  # [rows]
    index: np.ndarray  # [rows] of the level in its irrep
    geometry: Geometry
    second: Geometry
    scan: np.ndarray  # the energies at which to look for backward crossings
    tolerance: float | None = eqx.field(static=True)

    @classmethod
    def plan(
        cls,
        amplitudes: AbstractAmplitude,
        L: np.ndarray,
        a: np.ndarray,
        rows: Sequence[tuple[int, Frame, str, int]],
        energies: np.ndarray,
        *,
        accuracy: Accuracy = DEFAULT_ACCURACY,
        floor: np.ndarray | None = None,
        fixed: bool = False,
    ) -> "LevelBatch":
        """Lay out rows of (system, frame, irrep, index), for about these masses and energies.

        If the hadrons, L, a and the floor are `fixed`, the loop is tabulated if that is accurate.
        """
        sectors = list(dict.fromkeys((frame, irrep) for _, frame, irrep, _ in rows))
        plan = geometries.layout(amplitudes.channels, amplitudes.terms, sectors, accuracy)
        members: dict[tuple[int, Frame, str], list[int]] = {}
        for i, row in enumerate(rows):
            members.setdefault(row[:3], []).append(i)
        spans = []
        for (system, frame, irrep), at in members.items():
            own = jax.tree.map(lambda leaf, i=system: leaf[i], (amplitudes.channels, L, floor))
            count = check_count(1 + max(rows[i][3] for i in at))
            room = {"count": count, "floor": own[2], "energies": energies[at]}
            spans.append(geometries.span(own[0], own[1], frame, irrep, plan, accuracy, **room))
        near = geometries.near_states(plan, spans, spare=False)
        axes = {
            sector: np.max([span.axes for span in spans if span[:2] == sector], axis=0)
            for sector in sectors
        }

        def stacked(second: bool) -> Geometry:
            built = {
                sector: geometries.geometry(plan, *sector, tuple(map(tuple, widest)), near, second)
                for sector, widest in axes.items()
            }
            return geometries.stack([built[span[:2]] for span in spans])

        both = (stacked(False), stacked(True))
        if fixed:
            at = [key[0] for key in members]
            channels, L, a, floor = jax.tree.map(
                lambda x: x[at], (amplitudes.channels, L, a, floor)
            )
            reach = np.array([span.reach for span in spans])
            both = tabulate(channels, L, a, floor, reach, both, accuracy) or both
        position = {key: i for i, key in enumerate(members)}
        taken = [position[row[:3]] for row in rows]
        first, second = (geometries.take(each, taken) for each in both)
        systems, index = (np.array([row[i] for row in rows]) for i in (0, 3))
        return cls(systems, index, first, second, np.array(0.0), accuracy.tolerance)

    def _map(
        self, function: Callable[..., Any], systems: Any, geometry: Geometry, *each: Any
    ) -> Any:
        """`function(problem, *each)` for every row."""

        def row(geometry: Geometry, system: Any, *each: Any) -> Any:
            amplitude, L, a, floor = system
            return function(make_problem(amplitude, L, a, floor, geometry), *each)

        systems = jax.tree.map(lambda leaf: jnp.asarray(leaf)[self.system], systems)
        return geometries.over_stack(row, geometry, 2, systems, *each)

    def solve(
        self, amplitudes: AbstractAmplitude, L: Array, a: Array, guess: Array, floor: Any = None
    ) -> tuple[Array, Array]:
        """The levels and their statuses. A level that failed is finite, with a zero gradient."""

        def one(problem: Problem, index: Array, guess: Array) -> tuple[Array, Array]:
            return one_level(problem, index, guess, self.scan)

        return self._map(one, (amplitudes, L, a, floor), self.geometry, self.index, guess)

    def checking(self) -> "LevelBatch":
        """The batch on its second grids, with the scan for backward crossings.

        It has the same shapes, so it needs no compilation. The change of a level is its error.
        """
        scan = np.array(float(SCAN))
        return LevelBatch(self.system, self.index, self.second, self.second, scan, self.tolerance)

    def distance(
        self, amplitudes: AbstractAmplitude, L: Array, a: Array, energy: Array, floor: Any = None
    ) -> Array:
        """One bounded Newton step from `energy` to the nearest level, whatever its index."""

        def one(problem: Problem, energy: Array) -> Array:
            value, slope = jax.jvp(
                lambda at: problem(at)[0].determinant(), (energy / problem.unit,), (jnp.ones(()),)
            )
            length = jnp.hypot(slope, value / problem.stride())
            return jnp.where(slope < 0, value, -value) / length * problem.unit

        return self._map(one, (amplitudes, L, a, floor), self.geometry, energy)

    def condition(self, amplitudes: AbstractAmplitude, L: Array, a: Array, energy: Array) -> Array:
        """`[rows, n, n]` q^(2l+1) cot(delta) - B at `energy`, with the identity on padding."""

        def one(problem: Problem, energy: Array) -> Array:
            return problem(energy / problem.unit)[0].reduced()

        return self._map(one, (amplitudes, L, a, None), self.geometry, energy)
