"""F_a and single levels, for identical particles in A1 at mL = 5 and L/a = 48."""

import itertools
from typing import Any

import baseline
import jax
import numpy as np
from timing import best_time, header, row

import qcjax as qc

FRAMES = {"000": (0, 0, 0), "001": (0, 0, 1), "011": (0, 1, 1)}
L, A = 5.0, 5 / 48
HADRON = np.array([1.0, -1 / 12, -1 / 12, -1 / 6])
WAVES = np.array([0.3, 1.0, 0.02, 0.001])  # a0, r0, and the a0 of l = 2 and 4
LEVEL = {"000": 1, "001": 0, "011": 0}
BATCH = 256


def channel(hadron: Any) -> qc.Channel:
    particle = qc.Symanzik(*hadron)
    return qc.Channel(particle, particle, identical=True)


def amplitude(hadron: Any, x: Any, lmax: int) -> qc.Amplitude:
    higher = {l: qc.EffectiveRange(x[1 + l // 2]) for l in range(2, lmax + 1, 2)}
    return qc.Amplitude(channel(hadron), {0: qc.EffectiveRange(x[0], x[1]), **higher})


def _irrep(name: str) -> str:
    return "A1g" if name == "000" else "A1"


def _system(name: str) -> baseline.System:
    particle = baseline.Particle(*HADRON)
    return baseline.System(particle, particle, True, L, A, FRAMES[name])


def _beside(peer: dict[str, Any] | None, table: str, name: str, lmax: int, *ours: float) -> list:
    if peer is None:
        return ["", *[""] * len(ours)]
    theirs = float(peer[table][name][str(lmax)])
    return [theirs, *(theirs / each for each in ours)]


def matrices(peer: dict[str, Any] | None) -> None:
    """The A1 block with its determinant, and the whole complex matrix, at fresh energies."""
    columns = ("frame", "lmax", "A1", "whole", "error", "NumPy", "peer", "A1 gain", "whole gain")
    header("F_a with artefacts, in us", columns)
    for name, lmax in itertools.product(FRAMES, (0, 2, 4)):
        _matrix(peer, name, lmax)


def _matrix(peer: dict[str, Any] | None, name: str, lmax: int) -> None:
    box, accuracy = qc.Box(L, A, FRAMES[name]), qc.Accuracy(reach=1.5)
    cm = np.random.default_rng(0).uniform(2.05, 3.5, (64, BATCH))
    energies = np.asarray(box.lab_energy(cm))

    @jax.jit
    def block(energy: Any, alphas: Any) -> Any:
        model = amplitude((1.0, *alphas), WAVES, lmax)
        return qc.determinant(energy, model, box, irrep=_irrep(name), accuracy=accuracy)

    @jax.jit
    def whole(energy: Any, alphas: Any) -> Any:
        return qc.f_matrix(energy, channel((1.0, *alphas)), box, lmax=lmax, accuracy=accuracy)

    assert np.isfinite(block(energies[0], HADRON[1:])).all()
    ours = [
        1e6 * best_time(lambda i, f=f: f(energies[i % 64], HADRON[1:])) / BATCH
        for f in (block, whole)
    ]
    plain = 1e6 * best_time(lambda i: baseline.f_matrix(energies[0, i], _system(name), lmax), 0.2)
    tight = {"dmax": 70.0, "nodes": 128, "order": 53}
    expected = [baseline.f_matrix(e, _system(name), lmax, **tight) for e in energies[0, :8]]
    misses = np.abs(whole(energies[0], HADRON[1:])[:8] - np.array(expected)).max(axis=(1, 2))
    error = np.max(misses / np.linalg.norm(expected, 2, axis=(1, 2)))
    row(name, lmax, *ours, f"{error:.0e}", plain, *_beside(peer, "matrix_us", name, lmax, *ours))


def levels(peer: dict[str, Any] | None) -> None:
    """A level with its gradient, from a guess that is off by 1e-3."""
    columns = (
        "frame",
        "lmax",
        "free",
        "fixed",
        "error",
        "NumPy",
        "peer",
        "free gain",
        "fixed gain",
    )
    header("A level with its gradient, in us; mass and alphas free, or fixed in a fit", columns)
    for name, lmax in itertools.product(FRAMES, (0, 2, 4)):
        _level(peer, name, lmax)


def _level(peer: dict[str, Any] | None, name: str, lmax: int) -> None:
    box, count = qc.Box(L, A, FRAMES[name]), LEVEL[name] + 1
    options: dict[str, Any] = {"irrep": _irrep(name), "count": count}
    exact = qc.levels(amplitude(HADRON, WAVES, lmax), box, **options, checked=True)
    guess = np.asarray(exact.value) + 1e-3

    def lowest(x: Any) -> Any:
        return qc.levels(amplitude(x[:4], x[4:], lmax), box, **options, guess=guess)

    # Each level's own gradient, so that the work is that of `count` separate levels.
    compiled = jax.jit(jax.vmap(jax.jacfwd(lambda x: (lowest(x),) * 2, has_aux=True)))
    noise = 1 + 1e-4 * np.random.default_rng(0).normal(size=(64, BATCH // count, 8))
    points = np.append(HADRON, WAVES) * noise
    assert np.isfinite(compiled(points[0])[0]).all()
    free = 1e6 * best_time(lambda i: compiled(points[i % 64])) / BATCH
    fixed = _in_a_fit(name, lmax, float(guess[-1]))
    plain: Any = ""
    if lmax == 0:
        plain = 1e6 * best_time(lambda _: baseline.s_wave_level(guess[-1], _system(name), 0.3, 1.0))
    error = f"{np.max(exact.error / exact.value):.0e}"
    row(name, lmax, free, fixed, error, plain, *_beside(peer, "level_us", name, lmax, free, fixed))


def _in_a_fit(name: str, lmax: int, measured: float) -> float:
    """The time of a likelihood and its gradient, for each of its levels."""
    ensembles = [qc.Ensemble(f"e{i}", 48, constants={"am": A}) for i in range(BATCH)]
    rows = [
        qc.Observation(e.name, frame=FRAMES[name], irrep=_irrep(name), level=LEVEL[name])
        for e in ensembles
    ]
    data = qc.Dataset(ensembles, rows, np.full(BATCH, measured * A), errors=np.full(BATCH, 1e-4))
    names = ("a0", "r0", "a2", "a4")[: 2 + lmax // 2]
    model = qc.Model(
        lambda p, _: amplitude(HADRON, [p[each] for each in names], lmax),
        dict(zip(names, WAVES, strict=False)),
        units="pion",
        masses={"pion": "am"},
    )
    likelihood = qc.Likelihood(model, data)
    compiled = jax.jit(jax.value_and_grad(likelihood.log_likelihood))
    start = WAVES[: len(names)]
    assert np.isfinite(compiled(start)[0])
    return 1e6 * best_time(lambda i: compiled(start * (1 + 1e-6 * i))) / BATCH
