"""Infinite-volume amplitudes."""

from qcjax.amplitude.partial_waves import Amplitude
from qcjax.amplitude.waves import AdlerZero, BreitWigner, CustomWave, EffectiveRange, Polynomial

__all__ = ["AdlerZero", "Amplitude", "BreitWigner", "CustomWave", "EffectiveRange", "Polynomial"]
