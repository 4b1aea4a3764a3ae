"""The exactly solvable lattice theory, against methods that share no code with it."""

import itertools

import numpy as np
import pytest

from qcjax.errors import InputError
from qcjax.spectrum.exact import Pair, boson_energy, levels


def dense_levels(pairs, coupling, L, frame):
    """Every level of every irrep, from one matrix over all momenta."""
    k = 2 * np.pi / L * np.array(list(itertools.product(range(L), repeat=3)))
    diagonal, columns = [], []
    for pair in pairs:
        one = boson_energy(pair.masses[0], k)
        two = boson_energy(pair.masses[1], 2 * np.pi / L * np.array(frame) - k)
        diagonal.append(np.cosh(one + two))
        legs = 8 if pair.other_mass is None else 4
        columns.append(np.sqrt(np.sinh(one + two) / (legs * L**3 * np.sinh(one) * np.sinh(two))))
    pairs_of = itertools.product(range(len(pairs)), repeat=2)
    blocks = [coupling[i][j] * np.outer(columns[i], columns[j]) for i, j in pairs_of]
    rows = [blocks[i * len(pairs) : (i + 1) * len(pairs)] for i in range(len(pairs))]
    free = np.concatenate(diagonal)
    return np.arccosh(np.linalg.eigvalsh(np.diag(free) + np.block(rows))), np.arccosh(free)


@pytest.mark.parametrize("frame", [(0, 0, 0), (0, 1, 1), (1, 0, 2)])
@pytest.mark.parametrize(
    ("pairs", "coupling"),
    [
        ([Pair(0.6)], [[9.0]]),
        ([Pair(0.5, 0.8)], [[-7.0]]),
        ([Pair(0.6), Pair(0.5, 0.8)], [[4.0, 6.0], [6.0, -3.0]]),
    ],
)
def test_levels_are_the_shifted_eigenvalues_of_a_dense_matrix(pairs, coupling, frame):
    every, free = dense_levels(pairs, coupling, 7, frame)
    found = levels(pairs, coupling, 7, frame, count=4)

    def shifted(energies):
        return energies[np.abs(energies[:, None] - free).min(axis=1) > 1e-9]

    assert len(shifted(found)) >= 3
    np.testing.assert_allclose(shifted(found), shifted(every)[: len(shifted(found))], rtol=1e-11)


def test_a_free_level_that_the_interaction_misses_is_counted():
    # Swapping two distinguishable bosons of one mass gives a second state, which is odd.
    found = levels(Pair(0.4, 0.4), 5.0, 12, (0, 0, 1), count=2)
    free = 0.4 + boson_energy(0.4, [0, 0, 2 * np.pi / 12])
    assert found[0] == pytest.approx(free, rel=1e-13)
    assert found[1] == pytest.approx(levels(Pair(0.4), 10.0, 12, (0, 0, 1), count=1)[0], rel=1e-13)
    np.testing.assert_allclose(levels(Pair(0.4, 0.4), 0.0, 12, (0, 0, 1), count=2), free)


@pytest.mark.parametrize("pair", [Pair(0.5), Pair(0.45, 0.6)])
def test_the_infinite_volume_bubble_gives_the_large_volume_ground_state(pair):
    """Lüscher's expansion to 1/L^5, with the lattice's kinetic mass and its own a0."""
    coupling, (m1, m2) = pair.coupling(0.3), pair.masses
    reduced = 1 / (1 / np.sinh(m1) + 1 / np.sinh(m2))
    L, ratio = 64, 0.3 / 64
    shift = levels(pair, coupling, L, count=1)[0] - m1 - m2
    # The phase space is not the continuum's p: it is larger by the ratio of the reduced masses.
    ratio *= reduced * (1 / m1 + 1 / m2)
    expected = 2 * np.pi * ratio / (reduced * L**2) * (1 + 2.837297 * ratio + 6.375183 * ratio**2)
    assert shift == pytest.approx(expected, rel=2e-4)


def test_far_below_threshold_the_bubbles_differ_by_the_phase_space():
    pair, energy = Pair(0.5), 0.8
    # The odd part of the cubic lattice Green function, to relative order (kappa a)^4.
    gap = np.cosh(0.5) - np.cosh(energy / 2)
    expected = -np.sqrt(2 * gap) * (1 - gap / 4) / (32 * np.pi * np.sinh(energy / 2))
    difference = pair.bubble(energy, 64) - pair.infinite_volume_bubble(energy)
    assert difference == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("momentum", [(0, 0, 0), (0, 0.006, 0.008)])
def test_the_continuum_limit_is_a_constant_plus_the_chew_mandelstam_function(momentum):
    mass, cm = 0.01, np.array([1.8, 2.0, 2.5, 3.5])
    bubble = Pair(mass).infinite_volume_bubble(
        np.hypot(cm * mass, np.linalg.norm(momentum)), momentum
    )
    velocity = np.sqrt(1 - 4 / cm**2 + 0j)
    expected = -(velocity * np.arctanh(velocity)).real / (16 * np.pi**2)
    np.testing.assert_allclose(bubble - bubble[1], expected, atol=5e-6)


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="symmetric"):
        levels([Pair(0.4), Pair(0.5)], [[1, 2], [3, 1]], 8, count=1)
    with pytest.raises(InputError, match="unstable"):
        levels(Pair(0.2), -500.0, 8, count=1)
    with pytest.raises(InputError, match="sites"):
        Pair(0.4).bubble(1.0, 8.5)
