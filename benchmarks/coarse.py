"""Print the table of docs/method.md: the numerical error of levels on coarse lattices."""

import numpy as np
from timing import header, row

import qcjax as qc

SITES = (16, 20, 24, 32, 48)

if __name__ == "__main__":
    hadron = qc.Symanzik(1.0, -1 / 12, -1 / 12, -1 / 6)
    amplitude = qc.Amplitude(
        qc.Channel(hadron, hadron, identical=True), {0: qc.EffectiveRange(0.3)}
    )
    header("The larger relative error of two levels", ["frame", *(f"L/a = {n}" for n in SITES)])
    for frame in ((0, 0, 0), (0, 0, 1), (0, 1, 1), (0, 0, 2)):
        boxes = [qc.Box(5.0, 5 / n, frame) for n in SITES]
        irrep = qc.irreps(frame)[0]
        found = [qc.levels(amplitude, box, irrep=irrep, count=2, checked=True) for box in boxes]
        row("".join(map(str, frame)), *(f"{np.max(x.error / x.value):.0e}" for x in found))
