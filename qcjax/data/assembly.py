"""Builds the covariance of a data set, and refuses one that cannot be fitted with."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from qcjax.data.covariance import (
    Regularisation,
    Samples,
    condition_number,
    independent_blocks,
    real_array,
    regularise,
)
from qcjax.data.observation import Observation
from qcjax.errors import InputError

_REMEDIES = "Select fewer rows, or set an SVD cut (`svd_cut`) or shrinkage (`shrinkage`)"


def assemble(
    rows: tuple[Observation, ...],
    errors: ArrayLike | None,
    covariance: ArrayLike | None,
    samples: tuple[Samples, ...],
) -> np.ndarray:
    """The read-only covariance: from the samples for their rows, and as given for the others."""
    count = len(rows)
    if errors is not None and covariance is not None:
        raise InputError("give errors or a covariance, not both")
    if covariance is not None:
        matrix = real_array(covariance, "the covariance").copy()
        if matrix.shape != (count, count):
            raise InputError(f"{count} values need a square covariance; got shape {matrix.shape}")
        sampled = [row for block in samples for row in block.rows]
        matrix[sampled, :] = matrix[:, sampled] = 0
    elif errors is not None:
        sigma = real_array(errors, "errors")
        if sigma.shape != (count,):
            raise InputError(f"{count} values need as many errors; got shape {sigma.shape}")
        with np.errstate(over="ignore"):
            matrix = np.diag(sigma * np.abs(sigma))
    elif sum(len(block.rows) for block in samples) < count:
        raise InputError("every value needs an uncertainty: give errors, a covariance or samples")
    else:
        matrix = np.zeros((count, count))
    for block in samples:
        matrix[np.ix_(block.rows, block.rows)] = block.covariance
    for row, variance in zip(rows, np.diag(matrix), strict=True):
        if not 1e-200 < variance < 1e200:
            raise InputError(
                f"the error of {row.described} must be positive and finite, or the covariance is "
                f"not positive definite; its variance is {variance:g}"
            )
    if covariance is not None:
        matrix = _symmetric(matrix, rows)
    matrix.flags.writeable = False
    return matrix


def _symmetric(matrix: np.ndarray, rows: tuple[Observation, ...]) -> np.ndarray:
    """The matrix without the asymmetry of rounding."""
    scale = np.sqrt(np.diag(matrix))
    with np.errstate(invalid="ignore", over="ignore"):
        wrong = ~(np.abs(matrix - matrix.T) <= 1e-6 * np.outer(scale, scale))
    if wrong.any():
        i, j = np.argwhere(wrong)[0]
        raise InputError(
            f"the covariance must be finite and symmetric, but between {rows[i]} and {rows[j]} "
            f"it has {matrix[i, j]:g} and {matrix[j, i]:g}"
        )
    return matrix / 2 + matrix.T / 2


def ensemble_names(rows: Sequence[Observation], index: Iterable[int]) -> tuple[str, ...]:
    """The ensembles of some rows."""
    return tuple(dict.fromkeys(rows[i].ensemble for i in index))


def check_enough_samples(
    rows: tuple[Observation, ...], samples: tuple[Samples, ...], remedy: np.ndarray
) -> None:
    """Refuse samples whose covariance must be singular, unless their rows have a `remedy`."""
    for block in samples:
        count, size = block.values.shape
        if count <= size and not remedy[list(block.rows)].any():
            raise InputError(
                f"too few samples on {', '.join(ensemble_names(rows, block.rows))}: the "
                f"covariance of {size} values from {count} {block.kind} samples is singular. "
                f"{_REMEDIES}"
            )


def regularised(
    rows: tuple[Observation, ...], raw: np.ndarray, svd_cut: np.ndarray, shrinkage: np.ndarray
) -> tuple[np.ndarray, tuple[Regularisation, ...], float]:
    """The covariance to fit with, what was done to it, and its worst condition number."""
    fitted = raw.copy() if svd_cut.any() or shrinkage.any() else raw
    records, worst = [], 1.0
    for index in independent_blocks(raw):
        if len(index) == 1:
            continue
        names, block = ensemble_names(rows, index), np.ix_(index, index)
        sigma = np.sqrt(raw[index, index])
        correlation = raw[block] / np.outer(sigma, sigma)
        if np.abs(correlation).max() > 1 + 1e-6:
            i, j = np.unravel_index(np.abs(correlation).argmax(), correlation.shape)
            raise InputError(
                f"the covariance is not positive definite: it gives {rows[index[i]]} and "
                f"{rows[index[j]]} a correlation of {correlation[i, j]:.7g}"
            )
        eigenvalues = np.linalg.eigvalsh(correlation)
        before = after = condition_number(eigenvalues)
        cut, shrink = _one_setting(svd_cut[index], names), _one_setting(shrinkage[index], names)
        if cut or shrink:
            correlation, eigenvalues, raised = regularise(correlation, cut, shrink)
            after = condition_number(eigenvalues)
            fitted[block] = correlation * np.outer(sigma, sigma)
            records.append(Regularisation(names, len(index), cut, shrink, raised, before, after))
        if after == np.inf:
            raise InputError(
                f"the covariance on {', '.join(names)} is not positive definite: the correlation "
                f"matrix of its {len(index)} rows has the eigenvalue {eigenvalues[0]:.3g}. One row "
                "may be a copy or a combination of others, or the matrix may be rounded or "
                f"estimated from too few configurations. {_REMEDIES}"
            )
        worst = max(worst, after)
    fitted.flags.writeable = False
    return fitted, tuple(records), worst


def _one_setting(settings: np.ndarray, names: tuple[str, ...]) -> float:
    """The cut or shrinkage of a block whose rows may come from several joined parts."""
    if len(set(settings[settings > 0].tolist())) > 1:
        raise InputError(
            f"correlated data on {', '.join(names)} have different values of svd_cut or "
            "shrinkage; give them one"
        )
    return float(settings.max())
