"""The cutoff and kernel as printed against the default, and the misprints that the manual lists."""

import jax
import numpy as np
import pytest
from scipy.integrate import lebedev_rule
from scipy.optimize import brentq
from scipy.special import sph_harm_y

import qcjax as qc
from qcjax import paper

PION = qc.Phi4.hadron(1.0)
PAIR = qc.Channel(PION, PION, identical=True)


@jax.jit
def default(energy, box):
    return qc.f_matrix(energy, PAIR, box, accuracy=qc.Accuracy(digits=11))[0, 0]


def omega(k):
    return np.sqrt(1 + k @ k)


def printed_weight(energy, w, other):
    return (energy - w) / (energy - other)


def test_the_expanded_kernel_differs_at_fourth_order_and_a_plain_weight_at_second():
    differences = []
    for a in (0.1, 0.05):
        box = qc.Box(16.0, a, (0, 1, 1))
        plain = paper.f_expanded(2.26, PION, box, weight=lambda energy, w, other: other / w)
        both = np.array([paper.f_expanded(2.26, PION, box)[0, 0], plain[0, 0]])
        differences.append(np.abs(both - complex(default(2.26, box))))
    regular, plain = np.log2(np.divide(*differences))
    assert regular == pytest.approx(4, abs=0.05)
    assert plain == pytest.approx(2, abs=0.2)


def test_the_result_with_h_converges_to_the_default():
    box = qc.Box(5.0, 0.01)
    wanted = complex(default(2.5, box))
    errors = [
        abs(
            paper.f_expanded(2.5, PION, box, Lambda=end, Gamma=np.sqrt(end**2 - 2.5))[0, 0] / wanted
            - 1
        )
        for end in (5.0, 10.0, 20.0, 40.0)
    ]
    assert np.all(np.diff(np.log(errors)) < -1)
    assert errors[-1] < 1e-5


def test_h_is_the_papers():
    k = np.sqrt([0, 5, 7, 9, 16])
    np.testing.assert_allclose(
        paper.cutoff(k, 3, 2), [1, 1, np.exp(-2 * np.exp(-2)), 0, 0], atol=1e-15
    )


@pytest.mark.parametrize(
    ("a", "options", "message"),
    [
        (0.2, {"Lambda": 20.0, "Gamma": 15.0}, "unphysical"),
        (0.3, {}, "unphysical"),
        (0.01, {"Lambda": 5.0, "Gamma": 4.99}, "past the pole"),
        (0.01, {"Lambda": 5.0, "Gamma": 6.0}, "past the pole"),
        (0.01, {"Lambda": 5.0}, "both"),
        (0.0, {"Lambda": 500.0, "Gamma": 400.0}, "lower Lambda"),
    ],
)
def test_a_cutoff_that_cannot_serve_is_refused(a, options, message):
    with pytest.raises(qc.InputError, match=message):
        paper.f_expanded(2.5, PION, qc.Box(5.0, a), **options)


def test_the_splitting_of_the_ninth_shell_has_four_powers_of_the_momentum():
    hadron, unit = qc.Symanzik(0.1, 0.3, 1.0, 0.2), 2 * np.pi / 48
    first, second = (hadron.energy_squared(unit * np.array(n), 1.0) for n in ((1, 2, 2), (0, 0, 3)))
    assert first - second == pytest.approx(-48 * unit**4)
    assert first - second == pytest.approx(-0.0141, abs=5e-5)


def test_the_pole_is_at_k_squared_plus_a_squared_f():
    """So delta p^2 subtracts both, and the residue is the paper's -eta/(4 E L^3)."""
    box, k, shift = qc.Box(5.0, 0.08), np.array([0, 0, 2 * np.pi / 5]), 1e-7
    energy = 2 * np.sqrt(1 + k @ k + box.a**2 * PION.artefact(k) + shift)
    residue = paper.f_expanded(energy, PION, box)[0, 0].real * shift
    assert residue == pytest.approx(-6 / (4 * energy * 5**3), rel=1e-5)


def test_the_sign_of_i_eps_and_the_conjugate_harmonic():
    energy, box = 2.5, qc.Box(5.0)
    loop = paper.f_expanded(energy, PION, box, lmax=2)
    wanted = -(0.75 ** np.array([1, 5, 5, 5, 5, 5])) / (16 * np.pi * energy)
    np.testing.assert_allclose((loop - loop.conj().T) / 2j, np.diag(wanted), atol=1e-12)
    # Without the conjugate, Y_lm Y_l'm' would pair m with -m, which no diagonal M^-1 cancels.
    directions, weights = lebedev_rule(7)
    angles = np.arccos(directions[2]), np.arctan2(directions[1], directions[0])
    g = sph_harm_y(2, np.arange(-2, 3)[:, None], *angles)
    np.testing.assert_allclose(np.abs(g * weights @ g.T), np.eye(5)[::-1], atol=1e-12)


def test_the_printed_f_p_splits_the_pole_of_one_state():
    def splitting(a):
        box, total = qc.Box(5.0, a, (0, 0, 1)), np.array([0, 0, 2 * np.pi / 5])

        def denominator(energy, k):
            cm = np.sqrt(energy**2 - total @ total)
            star = (energy * omega(k) - total @ k) / cm
            return (
                cm**2 / 4 - star**2 - a**2 * paper.f_p(k, energy, PION, box, weight=printed_weight)
            )

        poles = [brentq(denominator, 2.5, 2.7, args=(k,), xtol=1e-15) for k in (0 * total, total)]
        return abs(poles[0] - poles[1])

    assert splitting(0.2) == pytest.approx(5e-6, rel=0.2)
    assert np.log2(splitting(0.1) / splitting(0.05)) == pytest.approx(4, abs=0.02)


def test_the_printed_f_p_is_singular_inside_the_cutoff():
    box, energy = qc.Box(5.0, 0.1, (0, 0, 1)), 2.7
    k = np.array([0, 0, 2 * np.pi / 5 - np.sqrt(energy**2 - 1) + 1e-9])
    assert abs(paper.f_p(k, energy, PION, box, weight=printed_weight)) > 1e7
    assert abs(paper.f_p(k, energy, PION, box)) < 10
