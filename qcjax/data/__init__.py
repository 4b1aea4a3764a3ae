"""Measured energies with their covariance, and readers for the files that hold them."""

from qcjax.data.covariance import Regularisation, Replicas, Samples
from qcjax.data.dataset import Dataset, Source
from qcjax.data.observation import Ensemble, Observation

__all__ = ["Dataset", "Ensemble", "Observation", "Regularisation", "Replicas", "Samples", "Source"]
