"""The finite-volume function F_a: its window, its sum and its integral."""

from qcjax.loop.accuracy import Accuracy, Checked
from qcjax.loop.matrix import f_matrix, phase_space

__all__ = ["Accuracy", "Checked", "f_matrix", "phase_space"]
