"""A cheap fit in which every name is hostile, and the results that are made from it."""

import functools

import numpy as np

import qcjax as qc
from qcjax.data import Samples, Source

ENSEMBLES = ["_<script>alert(1)</script>", "=SUM(A1)", "../../$\\oops{$"]
HADRON, MASS, ALPHA, POLE = "../D$^$", "+m_&%#", "@α<b>", "$r&ho\\$"
MOMENTA = [(0, 0, 0), (0, 0, 1), (0, 1, 1), (1, 1, 1), (0, 0, 2)]


def _hadrons(p, ensemble):
    return {HADRON: qc.Symanzik(p[MASS], p[ALPHA], p.fixed)}


MODEL = qc.Model(
    _hadrons,
    {
        MASS: qc.Parameter(0.5, prior=(0.5, 1.0)),
        ALPHA: 0.0,
        "fixed": qc.Parameter(-0.05, fixed=True),
    },
    units="lattice",
    derived={POLE: lambda p: p[MASS] + 1j * (p[ALPHA] - 20 * p[MASS])},
)


def data(kind="bootstrap"):
    lattices = [qc.Ensemble(e, 16 + 4 * i, 0.1, {"=c": 2.0}) for i, e in enumerate(ENSEMBLES)]
    rows = [qc.Observation.single_hadron(e, HADRON, n) for e in ENSEMBLES for n in MOMENTA]
    k = np.array([2 * np.pi / e.L_over_a * np.array(n) for e in lattices for n in MOMENTA])
    k2 = (k**2).sum(axis=1)
    exact = np.sqrt(0.36 + k2 - 0.08 * k2**2 - 0.05 * (k**4).sum(axis=1))
    noise = 1e-3 * np.random.default_rng(0).normal(size=(121, len(rows)))
    values, spread = exact + noise[0], noise[1:] * (1 if kind == "bootstrap" else 120**-0.5)
    return qc.Dataset(
        lattices,
        rows,
        values,
        samples=Samples(values + spread, kind),
        shrinkage=0.1,
        sources=[Source("<i>levels.csv", "ab" * 32)],
        notes=["</li><img src=x>"],
    )


@functools.cache
def result(kind):
    if kind == "fit":
        return qc.fit(MODEL, data(), seed=7)
    if kind == "refits":
        return qc.resample(result("fit"), seed=5)
    if kind == "posterior":
        return qc.sample(result("fit"), chains=2, draws=150, warmup=50, seed=3, progress=False)
    return qc.average({"<u>one": result("fit"), "=two": result("refits")})
