"""The effect on p cot(delta) of energies that are too large by two per mille.

After the first figure of arXiv:2408.07062: the continuum, mL = 5, frame 011. The paper's text
does not give its phase shift, so the effective-range parameters here are our own.

    python docs/figures/energy_bias.py [OUTPUT.png]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import qcjax as qc

A0, R0, BIAS, COUNT = 0.4, 1.0, 2e-3, 5


def draw() -> Figure:
    """The finite-volume function, with the true levels (left) and the biased ones (right)."""
    pair = qc.Channel(qc.Continuum(1.0), qc.Continuum(1.0), identical=True)
    box = qc.Box(L=5.0, frame=(0, 1, 1))
    amplitude = qc.Amplitude(pair, {0: qc.EffectiveRange(A0, R0)})
    levels = np.asarray(qc.levels(amplitude, box, irrep="A1", count=COUNT))
    energies = np.concatenate([levels, levels * (1 + BIAS), np.linspace(2.68, 4.75, 3000)])
    values = np.asarray(qc.cot_delta_from_level(energies, pair, box, irrep="A1"))
    cm = np.asarray(box.cm_energy(energies))
    true, biased, curve = slice(COUNT), slice(COUNT, 2 * COUNT), slice(2 * COUNT, None)
    # The function rises between its poles, so a fall is a pole: break the line there.
    branches = np.where(np.diff(values[curve], prepend=-np.inf) < 0, np.nan, values[curve])

    figure = Figure(figsize=(8, 3.3), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    for axes in (left, right):
        axes.plot(cm[curve], branches, color="C0", lw=1.2, label="finite-volume function")
        phase = -1 / A0 + R0 * pair.momentum_squared(cm[curve]) / 2
        axes.plot(cm[curve], phase, "--", color="C1", label="true phase shift")
        axes.plot(cm[true], values[true], "o", color="C2", label="true energies")
        axes.set(xlabel="$E^*/m$", xlim=(cm[curve][0], cm[curve][-1]), ylim=(-4, 2))
    right.plot(cm[biased], values[biased], "s", color="C1", label="energies × 1.002")
    left.set(ylabel=r"$p\,\cot\delta\,/\,m$", title="exact energies")
    right.set(title="energies biased by two per mille")
    figure.legend(*right.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


if __name__ == "__main__":
    draw().savefig(sys.argv[1] if sys.argv[1:] else Path(__file__).with_suffix(".png"), dpi=100)
