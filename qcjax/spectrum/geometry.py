"""All that the condition needs to know about a frame and an irrep, laid out while JAX traces."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from qcjax.amplitude.base import Projection
from qcjax.errors import InputError
from qcjax.kinematics import Channel, Frame
from qcjax.kinematics.leaves import Real, is_traced
from qcjax.loop import grid as grids
from qcjax.loop.accuracy import MAX_REACH, Accuracy
from qcjax.loop.blocks import in_blocks
from qcjax.loop.grid import Basis, Grid
from qcjax.spectrum.free import check_states, low_states, squared_momenta
from qcjax.symmetry import harmonics
from qcjax.symmetry.harmonics import Terms

MAX_SLOTS = 300
"""The limit on the size of the condition in one irrep."""

_MAX_BELOW = 2000  # free states of one channel that are provided for below the floor


class Near(NamedTuple):
    """The free states that are kept out of the sum."""

    size: int
    among: int | None  # so many of each channel's first states; None for all


class Geometry(eqx.Module):
    """A frame and an irrep, for each channel."""

    grids: tuple[Any, ...]  # a Grid for each channel, or a Table for each
    projections: tuple[Projection, ...]
    near: Near = eqx.field(static=True)


class Span(NamedTuple):
    """The energies that one frame and irrep must provide for."""

    frame: Frame
    irrep: str
    axes: tuple[tuple[float, float], ...]  # of each channel's points
    reach: tuple[float, ...]  # the highest q^2 in each channel
    near: Near


class Layout(NamedTuple):
    """What several frames and irreps have in common, so that they can be stacked."""

    terms: tuple[Terms, ...]
    identical: tuple[bool, ...]
    copies: tuple[tuple[int, ...], ...]
    designs: tuple[grids.Design, ...]

    @property
    def size(self) -> int:
        return sum(map(sum, self.copies))


@functools.cache
def _copies(term: tuple[int, int], frame: Frame, irrep: str) -> int:
    return harmonics.projector((term,), frame, irrep).shape[2]


def layout(
    channels: Sequence[Channel],
    terms: tuple[Terms, ...],
    sectors: Sequence[tuple[Frame, str]],
    accuracy: Accuracy,
) -> Layout:
    """The slots and the numerical design that serve all these frames and irreps."""
    for frame, irrep in sectors:
        check_states(frame, irrep, channels)
    copies = tuple(
        tuple(max(_copies(term, *sector) for sector in sectors) for term in each) for each in terms
    )
    designs = tuple(
        grids.design(accuracy, harmonics.degree(_used(each, slots)), channel.is_continuum)
        for channel, each, slots in zip(channels, terms, copies, strict=True)
    )
    found = Layout(terms, tuple(channel.identical for channel in channels), copies, designs)
    if found.size > MAX_SLOTS:
        raise InputError(f"the condition would have {found.size} rows; the limit is {MAX_SLOTS}")
    return found


def _used(terms: Terms, copies: tuple[int, ...]) -> Terms:
    return tuple(term for term, slots in zip(terms, copies, strict=True) if slots)


def span(
    channels: Sequence[Channel],
    L: Real,
    frame: Frame,
    irrep: str,
    plan: Layout,
    accuracy: Accuracy,
    *,
    count: int = 0,
    floor: Real | None = None,
    energies: Real = None,
) -> Span:
    """Room for `count` levels of any amplitude above the `floor`, and for these lab `energies`."""
    masses = [(channel.first.mass, channel.second.mass) for channel in channels]
    # Interactions of rank n move a level past at most n free ones.
    rank = sum(_copies(term, frame, irrep) for terms in plan.terms for term in terms)
    states = count + rank + states_below(channels, L, frame, irrep, floor, accuracy.reach)
    states = states if count else 0
    squares = [
        squared_momenta(low_states(frame, irrep, identical, states or 1), frame)
        for identical in plan.identical
    ]
    if is_traced((masses, L, energies)):
        reach = [grids.DEFAULT_REACH if accuracy.reach is None else 0.0] * len(channels)
        if count:
            reach = [np.sort(np.append(s.max(axis=0), 0))[: states + 1][-1] + 0.5 for s in squares]
        covered = None
    else:
        scaled = np.array(masses, dtype=float) * float(L) / (2 * np.pi)
        boost = sum(n * n for n in frame)
        lab = np.ravel([] if energies is None else energies) * float(L) / (2 * np.pi)
        lab = lab[np.isfinite(lab)]
        if count:
            free = [
                np.sqrt(m[:, None] ** 2 + s + 0.2).sum(axis=0)
                for m, s in zip(scaled, squares, strict=True)
            ]
            low = scaled.sum(axis=1).min() - grids.FLOOR_DEPTH * scaled.min()
            top = np.sort(np.concatenate(free))[states - 1]
            lab = np.append(lab, np.linspace(np.sqrt(low**2 + boost), top, 12))
        s = max(lab.max(initial=0) ** 2 - boost, scaled.sum(axis=1).min() ** 2)
        reach = [max((s - (a + b) ** 2) * max(1 - (a - b) ** 2 / s, 0) / 4, 0) for a, b in scaled]
        covered = lab * 2 * np.pi / float(L)
    reach = [max(float(each), accuracy.reach or 0) for each in reach]
    axes = tuple(
        grids.extent(channel, L, frame, design, accuracy, energies=covered, reach=top)
        for channel, design, top in zip(channels, plan.designs, reach, strict=True)
    )
    if not count:
        among = max(
            _as_central(
                grids.lattice_states(frame, irrep, identical, extent).points,
                frame,
                _radius(extent, design, top, frame, identical),
            )
            for identical, extent, design, top in zip(
                plan.identical, axes, plan.designs, reach, strict=True
            )
        )
        degeneracy = sum(
            _degeneracy_below(frame, irrep, identical, np.ceil(top + 1))
            for identical, top in zip(plan.identical, reach, strict=True)
        )
    else:
        # Exchanged momenta have one energy, unless the masses are known to differ.
        shells = [
            each if not is_traced(pair) and np.ptp(np.log(pair)) > 0.02 else np.sort(each, 0)
            for each, pair in zip(squares, masses, strict=True)
        ]
        degeneracy = sum(_degeneracy(each, states) for each in shells)
        among = max(
            _as_central(
                grids.lattice_states(frame, irrep, identical, extent).points,
                frame,
                each.sum(axis=0).max(initial=0),
            )
            for identical, extent, each in zip(plan.identical, axes, squares, strict=True)
        )
    return Span(frame, irrep, axes, tuple(reach), Near(max(degeneracy, 1), among))


def _radius(
    axes: tuple[float, float], design: grids.Design, reach: float, frame: Frame, identical: bool
) -> float:
    """A bound on n1^2 + n2^2 for the free states up to a little above `reach`."""
    half = sum(n * n for n in frame) ** 0.5 / 2
    distance = max(axes) * np.sqrt((reach + 1) / (reach + design.width)) + half * (not identical)
    return 2 * (distance**2 + half**2)


def _as_central(momenta: np.ndarray, frame: Frame, bound: float) -> int:
    """How many `momenta` have n1^2 + n2^2 within `bound`: those nearest to half the frame."""
    return int(np.count_nonzero(squared_momenta(momenta, frame).sum(axis=0) <= bound))


def _degeneracy(squares: np.ndarray, states: int) -> int:
    """The size of the largest shell that has one of about the lowest `states` states."""
    if not squares.size:
        return 0
    shells, sizes = np.unique(squares, axis=1, return_counts=True)
    total = squares.sum(axis=0)
    return int(sizes[shells.sum(axis=0) <= np.sort(total)[:states][-1]].max())


@functools.lru_cache(maxsize=256)
def _degeneracy_below(frame: Frame, irrep: str, identical: bool, reach: float) -> int:
    radius = np.sqrt(reach)
    axes = (radius, radius + np.linalg.norm(frame))
    momenta = grids.lattice_states(frame, irrep, identical, axes).points
    return _degeneracy(np.sort(squared_momenta(momenta, frame), axis=0), len(momenta))


def near_states(plan: Layout, spans: Sequence[Span], *, spare: bool) -> Near:
    """The largest shell of any span; and a `spare` for two shells that cross, if that is cheap."""
    count = max(each.near.size for each in spans)
    count += spare and not plan.size == count == 1
    among = [each.near.among or 0 for each in spans]
    # Rounded up, so that more calls share a compiled function.
    return Near(count, max(8, count, 1 << (max(among) - 1).bit_length()) if max(among) else None)


@functools.lru_cache(maxsize=512)
def geometry(
    plan: Layout,
    frame: Frame,
    irrep: str,
    axes: tuple[tuple[float, float], ...],
    near: Near,
    second: bool,
    casual: bool = False,
) -> Geometry:
    """The grids and projections; `second` is for the estimate of the numerical error."""
    found, projections = [], []
    for terms, identical, copies, design, extent in zip(*plan, axes, strict=True):
        everything = _slots(terms, copies, frame, irrep)
        present = np.any(everything[0] != 0, axis=0).astype(float)
        projections.append(Projection(everything[0], present, copies))
        used = _used(terms, copies)
        if used:
            basis = Basis(used, _slots(used, tuple(filter(None, copies)), frame, irrep))
        else:
            basis = Basis(((0, 0),), np.zeros((len(everything), 1, 1)))
        found.append(grids.grid(frame, irrep, basis, identical, design, extent, second=second))
    return Geometry(tuple(map(grids.roomy, found) if casual else found), tuple(projections), near)


def _slots(terms: Terms, copies: tuple[int, ...], frame: Frame, irrep: str) -> np.ndarray:
    """The projector, with each term's copies padded to its slots."""
    projector = harmonics.projector(terms, frame, irrep)
    padded = np.zeros((*projector.shape[:2], sum(copies)))
    source = target = 0
    for term, slots in zip(terms, copies, strict=True):
        own = _copies(term, frame, irrep)
        padded[:, :, target : target + own] = projector[:, :, source : source + own]
        source, target = source + own, target + slots
    return padded


def stack(geometries: Sequence[Geometry]) -> Geometry:
    """Geometries of one layout along a new first axis; see `_stacked_axes`."""
    channels = zip(*(each.grids for each in geometries), strict=True)
    projections = jax.tree.map(lambda *x: np.stack(x), *(each.projections for each in geometries))
    return Geometry(tuple(map(grids.stack, channels)), projections, geometries[0].near)


def _stacked_axes(stacked: Geometry) -> Any:
    """The `in_axes` of a stack, whose members share their radial rules."""
    if not isinstance(stacked.grids[0], Grid):
        return 0
    axes = jax.tree.map(lambda _: 0, stacked)
    return eqx.tree_at(lambda g: [each.radial for each in g.grids], axes, [None] * len(axes.grids))


def over_stack(function: Callable[..., Any], stacked: Geometry, energies: int, *each: Any) -> Any:
    """`function(member, *each)` for all members, each of which takes so many `energies` at once."""
    axes = _stacked_axes(stacked)
    shared = jax.tree.map(lambda axis: axis is None, axes, is_leaf=lambda axis: axis is None)
    common, own = eqx.partition(stacked, shared)
    cost = energies * sum(grid.cost for grid in stacked.grids)
    return in_blocks(lambda own, *x: function(eqx.combine(own, common), *x), cost, own, *each)


def take(stacked: Geometry, members: Sequence[int]) -> Geometry:
    """Some members of a stack, in this order."""
    return jax.tree.map(
        lambda axis, part: part if axis is None else jax.tree.map(lambda x: x[members], part),
        _stacked_axes(stacked),
        stacked,
        is_leaf=lambda axis: axis is None,
    )


def states_below(
    channels: Sequence[Channel],
    L: Real,
    frame: Frame,
    irrep: str,
    floor: Real | None,
    reach: float | None,
) -> int:
    """About how many free states lie below a `floor`; or within `reach`, if that is not known."""
    masses = [(channel.first.mass, channel.second.mass) for channel in channels]
    known, boost = not is_traced((masses, L, floor)), sum(n * n for n in frame)
    if floor is None or not (known or reach):
        return 0
    if known:
        unit = 2 * np.pi / float(L)
        scaled, top = np.array(masses, dtype=float) / unit, float(floor) / unit
        if top > np.sqrt(scaled**2 + MAX_REACH).sum(axis=1).min():
            raise InputError(
                "`floor` is beyond the range that is computed accurately; check that it, the "
                "masses and L are in the same units"
            )

    def below(c: int, taken: int) -> int:
        squares = squared_momenta(low_states(frame, irrep, channels[c].identical, taken), frame)
        if not known:
            return int(np.count_nonzero(squares.sum(axis=0) <= 2 * (reach or 0) + boost / 2))
        free = np.sqrt(scaled[c, :, None] ** 2 + squares).sum(axis=0)
        return int(np.count_nonzero(free**2 < top**2 + boost))

    total = 0
    for c in range(len(channels)):
        taken = 8
        while taken <= (found := below(c, taken)) < _MAX_BELOW:
            taken = 2 * found
        total += found
    return total
