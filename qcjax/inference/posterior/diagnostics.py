"""Rank-normalised split R-hat and effective sample sizes, defined as in ArviZ."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

MAX_R_HAT = 1.01
MIN_ESS = 400


class Mixing(NamedTuple):
    """For each parameter; NaN for one that never moved."""

    r_hat: np.ndarray
    ess: np.ndarray
    ess_tail: np.ndarray


def _normal_scores(x: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    ordered = np.sort(x, axis=None)
    ranks = (np.searchsorted(ordered, x) + np.searchsorted(ordered, x, "right") + 1) / 2
    return ndtri((ranks - 3 / 8) / (x.size + 1 / 4))


def mixing(draws: np.ndarray) -> Mixing:
    """The diagnostics of `[chains, draws, n]`."""
    from numpyro.diagnostics import effective_sample_size, gelman_rubin

    def ess(x: np.ndarray) -> float:
        # Antithetic chains can give an autocorrelation time near or below zero.
        return x.size / np.maximum(x.size / effective_sample_size(x), 1 / np.log10(x.size))

    half = draws.shape[1] // 2
    rows = []
    with np.errstate(invalid="ignore", divide="ignore"):
        for x in np.moveaxis(np.concatenate([draws[:, :half], draws[:, -half:]]), -1, 0):
            bulk, folded = _normal_scores(x), _normal_scores(np.abs(x - np.median(x)))
            tails = [ess(1.0 * (x <= edge)) for edge in np.quantile(x, [0.05, 0.95])]
            r_hat = np.maximum(gelman_rubin(bulk), gelman_rubin(folded))
            rows.append((r_hat, ess(bulk), np.min(tails)))
    return Mixing(*np.array(rows, float).T)
