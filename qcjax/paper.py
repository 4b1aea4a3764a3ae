"""The results of arXiv:2408.07062 beyond its main condition; docs/paper.md maps them."""

from qcjax.amplitude.components import four_indices
from qcjax.amplitude.four_index import FourIndexAmplitude
from qcjax.amplitude.phi4 import Phi4, b_a, f_lm, isotropic
from qcjax.loop.cross_checks import cutoff, f_expanded, f_p
from qcjax.spectrum.expansion import weak_coupling
from qcjax.spectrum.phases import phases_from_levels

__all__ = [
    "FourIndexAmplitude",
    "Phi4",
    "b_a",
    "cutoff",
    "f_expanded",
    "f_lm",
    "f_p",
    "four_indices",
    "isotropic",
    "phases_from_levels",
    "weak_coupling",
]
