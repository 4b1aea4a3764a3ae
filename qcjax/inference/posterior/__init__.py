"""Posteriors: NumPyro's NUTS from the fit, and Gaussian approximations for a quick look."""

from qcjax.inference.posterior.result import METHODS, Posterior
from qcjax.inference.posterior.sampling import sample

__all__ = ["METHODS", "Posterior", "sample"]
