"""Make the data of example.toml from the exactly solvable lattice theory, with no use of F_a.

    python configs/make_example.py [FOLDER] [--seed N | --no-noise]

The coupling is attractive, since only then has the theory an interacting continuum limit. It is
renormalised by holding 1/lambda + B_infinity fixed at threshold, which leaves the legs' residues
in the amplitude: a0(a) = A0 (am / sinh(am))^2 = A0 (1 - (am)^2/3 + ...), in units of the mass.

The fit's model leaves out terms in a^4, a^2 P^2, p^6 and exp(-mL). The spacings, volumes and errors
are such that, without noise, these move a0 and the alphas by less than a fifth of their errors.
"""

import argparse
from pathlib import Path

import numpy as np

from qcjax.spectrum.exact import Pair, boson_energy, levels

A0 = -0.3
# am and L/a: mL is 7.2 and 9.6 at each spacing.
ENSEMBLES = {
    "coarse36": (0.2, 36),
    "coarse48": (0.2, 48),
    "medium48": (0.15, 48),
    "medium64": (0.15, 64),
    "fine72": (0.1, 72),
    "fine96": (0.1, 96),
}
LEVELS = {(0, 0, 0): 2, (0, 0, 1): 2, (0, 1, 1): 2, (1, 1, 1): 1, (0, 0, 2): 1}
MOMENTA = [(0, 0, 0), (0, 0, 1), (0, 1, 1), (1, 1, 1), (0, 0, 2)]
RELATIVE_ERROR = 4e-4
CORRELATION = 0.5


def energies() -> list[tuple[str, float, float]]:
    """For each row: the cells that name it, its exact energy, and its error."""
    rows = []
    for name, (mass, L) in ENSEMBLES.items():
        pair = Pair(mass)
        coupling = pair.coupling(A0 / mass * pair.residue(2 * mass))
        for d in MOMENTA:
            energy = float(boson_energy(mass, 2 * np.pi * np.array(d) / L))
            error = RELATIVE_ERROR * energy**2 / mass
            rows.append((f"{name},{L},{d[0]}{d[1]}{d[2]},phi,,", energy, error))
        for d, count in LEVELS.items():
            for n, energy in enumerate(levels(pair, coupling, L, d, count=count)):
                irrep = "A1" if any(d) else "A1g"
                error = RELATIVE_ERROR * energy**2 / (2 * mass)
                rows.append((f"{name},{L},{d[0]}{d[1]}{d[2]},,{irrep},{n}", energy, error))
    return rows


def write(folder: Path, seed: int | None) -> None:
    """Write the two tables; a seed of None adds no noise."""
    cells, values, errors = zip(*energies(), strict=True)
    sigma = np.array([float(f"{error:.2g}") for error in errors])
    size = len(cells) // len(ENSEMBLES)
    block = CORRELATION + (1 - CORRELATION) * np.eye(size)
    correlation = np.kron(np.eye(len(ENSEMBLES)), block)
    noisy = np.array(values)
    if seed is not None:
        noise = np.random.default_rng(seed).normal(size=len(cells))
        noisy += sigma * (np.linalg.cholesky(correlation) @ noise)
    lines = [
        "# Energies of an exactly solvable lattice theory, in lattice units, with simulated noise.",
        "ensemble,L_over_a,frame,hadron,irrep,level,aE_lab,error",
        *(f"{c},{x:.7f},{e:.6f}" for c, x, e in zip(cells, noisy, sigma, strict=True)),
    ]
    (folder / "example_energies.csv").write_text("\n".join(lines) + "\n")
    np.savetxt(folder / "example_correlation.csv", correlation, fmt="%g", delimiter=",")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", nargs="?", type=Path, default=Path(__file__).parent)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-noise", action="store_true")
    arguments = parser.parse_args()
    write(arguments.folder, None if arguments.no_noise else arguments.seed)
