"""The reference tables, and the objects that their rows describe."""

import csv
import itertools

import jax.numpy as jnp

import qcjax as qc


def groups(path, *keys):
    """The rows of a table, grouped by the values of `keys`."""
    with path.open() as file:
        rows = list(csv.DictReader(file))

    def key(row):
        return [row[name] for name in keys]

    return [list(group) for _, group in itertools.groupby(sorted(rows, key=key), key)]


def frame(row):
    return int(row["dx"]), int(row["dy"]), int(row["dz"])


def pair(m1, m2=None):
    """Two hadrons without artefacts; identical if only one mass is given."""
    return qc.Channel(qc.Symanzik(m1), qc.Symanzik(m2 or m1), identical=m2 is None)


def lattice_system(row):
    hadrons = [
        qc.Symanzik(float(row[f"m{i}"]), *(float(row[f"alpha{k}_{i}"]) for k in (1, 2, 3)))
        for i in (1, 2)
    ]
    box = qc.Box(float(row["L"]), float(row["a"]), frame(row))
    return qc.Channel(*hadrons, identical=row["identical"] == "1"), box


def _rho(energy, p2):
    return 6 * jnp.pi * energy * (2.7**2 - energy**2) / 36


# Each case of continuum_levels.csv with one channel, and its window of E*.
CASES = {
    "s_ere_identical": (qc.Amplitude(pair(1), {0: qc.EffectiveRange(1 / 3, 1.2)}), 1.8, 4.0),
    "sd_identical": (
        qc.Amplitude(pair(1), {0: qc.Polynomial([-3, 0.6]), 2: qc.EffectiveRange(1 / 40)}),
        1.8,
        4.0,
    ),
    "p_bw_f": (
        qc.Amplitude(pair(1, 1), {1: qc.BreitWigner(2.7, 6.0), 3: qc.Polynomial([150])}),
        1.8,
        4.0,
    ),
    "sp_unequal": (
        qc.Amplitude(pair(1, 1.6), {0: qc.Polynomial([1.5, 0.4]), 1: qc.Polynomial([4, -1])}),
        2.3,
        4.2,
    ),
    "bound_s": (qc.Amplitude(pair(1), {0: qc.Polynomial([-0.45, 0.25])}), 1.3, 3.4),
}
