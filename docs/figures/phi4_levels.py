"""The levels of lattice phi^4 at rest against the lattice spacing, at mL = 5.

After the last figure of arXiv:2408.07062, with its amplitude and its S-wave truncation of f. The
paper's text does not give its scattering lengths, so those here are our own.

    python docs/figures/phi4_levels.py [OUTPUT.png]
"""

import sys
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import qcjax as qc

LENGTHS, COUNT = (0.05, 0.1, 0.2), 3


@jax.jit
def levels(a0: float, a: float) -> jax.Array:
    """The lowest levels; with a0 = 0 they are the free ones."""
    amplitude = qc.Phi4(1.0, a0, isotropic=True)
    return qc.levels(amplitude, qc.Box(L=5.0, a=a), irrep="A1g", count=COUNT)


def draw() -> Figure:
    """One panel for each level."""
    spacings = np.linspace(0, 0.3, 31)
    figure = Figure(figsize=(8, 3.3), layout="constrained")
    panels = figure.subplots(1, COUNT)
    for i, a0 in enumerate(LENGTHS):
        energies = np.array([levels(a0, a) for a in spacings])
        for axes, level in zip(panels, energies.T, strict=True):
            axes.plot(spacings, level, color=f"C{i}", label=f"$m a_0 = {a0}$")
            axes.axhline(level[0], color=f"C{i}", ls="--", lw=1)
    free = np.array([levels(0.0, a) for a in spacings])
    for n, (axes, level) in enumerate(zip(panels, free.T, strict=True)):
        axes.plot([], [], "--", color="grey", lw=1, label="continuum")
        axes.plot(spacings, level, ":", color="black", label="free, on the lattice")
        axes.set(xlabel="$m a$", ylabel=f"$E_{n}/m$", xlim=(0, spacings[-1]))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


if __name__ == "__main__":
    draw().savefig(sys.argv[1] if sys.argv[1:] else Path(__file__).with_suffix(".png"), dpi=100)
