"""Measured energies with their covariance: the one thing that every reader returns."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qcjax.data.covariance import (
    Regularisation,
    Replicas,
    Samples,
    condition_number,
    independent_blocks,
    real_array,
    regularise,
)
from qcjax.data.exchange import holds_objects, in_order, moments
from qcjax.data.observation import Ensemble, Observation
from qcjax.errors import InputError

MAX_OBSERVATIONS = 5000

_REMEDIES = "Select fewer rows, or set an SVD cut (`svd_cut`) or shrinkage (`shrinkage`)"


@dataclasses.dataclass(frozen=True)
class Source:
    """A file that was read, with the checksum of its bytes."""

    path: str
    sha256: str


class Dataset:
    """A data vector, the meaning of each entry, and its covariance. It cannot be changed.

    Args:
        ensembles: The lattices; those that no observation names are left out.
        observations: `n` of them, one for each value.
        values: `[n]` full-sample values; or gvar or pyerrors objects, which bring their covariance.
            A dictionary of them is looked up by the observations' labels.
        errors: `[n]` standard errors of uncorrelated values; or
        covariance: `[n, n]`; or
        samples: `Samples`, or several independent ones. They decide the covariance of their rows;
            `errors` or `covariance` serves any other rows.
        svd_cut: Raise the eigenvalues of each independent block of the correlation matrix to at
            least this fraction of its largest.
        shrinkage: Multiply correlations by `1 - shrinkage`, before any cut.
        sources: The files that were read.
        notes: Remarks for the report.

    Attributes:
        covariance: `[n, n]`, positive definite, after shrinkage and cut: the one to fit with.
        raw_covariance: The same before them.
        samples: A tuple of `Samples`, empty if there are none; see also `replicas`.
        regularisation: What shrinkage and cut did, one printable record a block.
        condition_number: The largest among the blocks of the correlation matrix, as fitted.
    """

    ensembles: tuple[Ensemble, ...]
    observations: tuple[Observation, ...]
    values: np.ndarray
    covariance: np.ndarray
    raw_covariance: np.ndarray
    samples: tuple[Samples, ...]
    regularisation: tuple[Regularisation, ...]
    condition_number: float
    sources: tuple[Source, ...]
    notes: tuple[str, ...]
    _svd_cut: np.ndarray
    _shrinkage: np.ndarray

    def __init__(
        self,
        ensembles: Ensemble | Iterable[Ensemble],
        observations: Iterable[Observation],
        values: ArrayLike,
        *,
        errors: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        samples: Samples | Iterable[Samples] = (),
        svd_cut: ArrayLike = 0.0,
        shrinkage: ArrayLike = 0.0,
        sources: Iterable[Source] = (),
        notes: Iterable[str] = (),
    ) -> None:
        rows = tuple(observations)
        _check_observations(rows)
        if holds_objects(values):
            if errors is not None or covariance is not None or samples:
                raise InputError("gvar and pyerrors objects bring their own covariance")
            values, covariance = moments(in_order(values, [row.label for row in rows]))
        vector = _checked_values(values, rows)
        blocks = _checked_samples(samples, len(rows))
        raw = _assemble(rows, errors, covariance, blocks)
        cut = _fractions(svd_cut, "svd_cut", len(rows))
        shrink = _fractions(shrinkage, "shrinkage", len(rows))
        _check_enough_samples(rows, blocks, cut + shrink)
        fitted, records, condition = _regularised(rows, raw, cut, shrink)
        self.__dict__.update(
            ensembles=_used_ensembles(ensembles, rows),
            observations=rows,
            values=vector,
            covariance=fitted,
            raw_covariance=raw,
            samples=blocks,
            regularisation=records,
            condition_number=condition,
            sources=tuple(dict.fromkeys(sources)),
            notes=tuple(dict.fromkeys(notes)),
            _svd_cut=cut,
            _shrinkage=shrink,
        )

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a Dataset cannot be changed; its methods return new ones")

    def __len__(self) -> int:
        return len(self.observations)

    def __repr__(self) -> str:
        levels = sum(row.kind == "level" for row in self.observations)
        names = ", ".join(ensemble.name for ensemble in self.ensembles)
        return f"<Dataset: {levels} levels and {len(self) - levels} other values on {names}>"

    @property
    def errors(self) -> np.ndarray:
        """`[n]` standard errors, as fitted."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def correlation(self) -> np.ndarray:
        """`[n, n]`, as fitted."""
        return self.covariance / np.outer(self.errors, self.errors)

    @property
    def ensemble_index(self) -> np.ndarray:
        """`[n]` positions in `ensembles`."""
        position = {ensemble.name: i for i, ensemble in enumerate(self.ensembles)}
        return np.array([position[row.ensemble] for row in self.observations])

    def _replace(self, **changes: Any) -> "Dataset":
        arguments: dict[str, Any] = {
            "ensembles": self.ensembles,
            "observations": self.observations,
            "values": self.values,
            "covariance": self.raw_covariance,
            "samples": self.samples,
            "svd_cut": self._svd_cut,
            "shrinkage": self._shrinkage,
            "sources": self.sources,
            "notes": self.notes,
        }
        return Dataset(**(arguments | changes))

    def select(self, rows: ArrayLike | Callable[[Observation], bool]) -> "Dataset":
        """Keep some rows, given as a mask, as indices, or by a test of each observation.

        Any cut or shrinkage is applied afresh to what is left.
        """
        chosen = np.asarray([bool(rows(o)) for o in self.observations] if callable(rows) else rows)
        try:
            index = np.arange(len(self))[chosen if chosen.size else []].reshape(-1)
        except IndexError as error:
            raise InputError(f"cannot select these rows of {len(self)}: {error}") from None
        position = {old: new for new, old in enumerate(index.tolist())}
        samples = []
        for block in self.samples:
            columns = [i for i, row in enumerate(block.rows) if row in position]
            if columns:
                kept = tuple(position[block.rows[i]] for i in columns)
                samples.append(Samples(block.values[:, columns], block.kind, kept, block.stream))
        return self._replace(
            observations=[self.observations[i] for i in index],
            values=self.values[index],
            covariance=self.raw_covariance[np.ix_(index, index)],
            samples=samples,
            svd_cut=self._svd_cut[index],
            shrinkage=self._shrinkage[index],
        )

    def regularised(self, *, svd_cut: float = 0.0, shrinkage: float = 0.0) -> "Dataset":
        """The same data with this cut and shrinkage in place of any earlier ones."""
        return self._replace(svd_cut=svd_cut, shrinkage=shrinkage)

    def with_values(self, values: ArrayLike) -> "Dataset":
        """Other values, such as simulated ones, with the same covariance; resamples move along."""
        vector = _checked_values(values, self.observations)
        step = vector - self.values
        samples = [
            dataclasses.replace(s, values=s.values + step[list(s.rows)]) for s in self.samples
        ]
        return self._replace(values=vector, samples=samples, sources=())

    def replicas(self) -> Replicas:
        """Every resample as a whole data vector, for refits.

        Bootstraps of equal length vary together. Otherwise each independent set of samples varies
        in turn, with all other rows at their full-sample values.
        """
        covered = {row for block in self.samples for row in block.rows}
        for i, row in enumerate(self.observations):
            if i not in covered:
                raise InputError(f"refits need resamples of every row, and {_name(row)} has none")
        kinds = {block.kind for block in self.samples}
        if len(kinds) > 1:
            raise InputError("refits cannot mix jackknife and bootstrap samples")
        kind = kinds.pop()
        counts = [len(block.values) for block in self.samples]
        if kind == "bootstrap" and len(set(counts)) == 1:
            starts, groups = [0] * len(counts), np.zeros(counts[0], int)
        else:
            starts = np.cumsum([0, *counts[:-1]]).tolist()
            groups = np.repeat(np.arange(len(counts)), counts)
        values = np.tile(self.values, (len(groups), 1))
        for start, block in zip(starts, self.samples, strict=True):
            values[start : start + len(block.values), list(block.rows)] = block.values
        return Replicas(values, kind, groups)

    @classmethod
    def join(
        cls,
        parts: Sequence["Dataset"],
        *,
        shared_resamples: bool | None = None,
        svd_cut: float | None = None,
        shrinkage: float | None = None,
    ) -> "Dataset":
        """Concatenate data sets. Different ensembles are independent.

        Samples of one ensemble keep their cross-correlations if they come from one file. If they
        come from different files, `shared_resamples` must say whether resample `i` of one belongs
        with resample `i` of the other. Parts without samples are taken as independent, with a note.
        A cut or shrinkage given here replaces the parts' own.
        """
        if not parts:
            raise InputError("there are no data sets to join")
        rows = tuple(row for part in parts for row in part.observations)
        _check_observations(rows)
        covariance = np.zeros((len(rows), len(rows)))
        samples: list[Samples] = []
        start = 0
        for part in parts:
            stop = start + len(part)
            covariance[start:stop, start:stop] = part.raw_covariance
            for block in part.samples:
                shifted = dataclasses.replace(block, rows=tuple(start + i for i in block.rows))
                samples = _merged(samples, shifted, rows, shared_resamples)
            start = stop
        return cls(
            _merged_ensembles(parts),
            rows,
            np.concatenate([part.values for part in parts]),
            covariance=covariance,
            samples=samples,
            svd_cut=np.concatenate([p._svd_cut for p in parts]) if svd_cut is None else svd_cut,
            shrinkage=np.concatenate([p._shrinkage for p in parts])
            if shrinkage is None
            else shrinkage,
            sources=[source for part in parts for source in part.sources],
            notes=[note for part in parts for note in part.notes] + _unlinked(parts, samples),
        )


def _name(row: Observation) -> str:
    return f"{row} ({row.origin})" if row.origin else str(row)


def _check_observations(rows: tuple[Observation, ...]) -> None:
    if not rows:
        raise InputError("the data set has no rows")
    if len(rows) > MAX_OBSERVATIONS:
        raise InputError(f"{len(rows)} rows exceed the limit of {MAX_OBSERVATIONS} in a data set")
    seen: dict[tuple[Any, ...], int] = {}
    for i, row in enumerate(rows):
        if not isinstance(row, Observation):
            raise InputError(f"observation {i} must be an Observation, not {row!r}")
        first = seen.setdefault(row.identity, i)
        if first != i:
            here, there = row.origin or f"row {i}", rows[first].origin or f"row {first}"
            raise InputError(f"{here}: {row} is duplicated; it is also at {there}")


def _used_ensembles(
    ensembles: Ensemble | Iterable[Ensemble], rows: tuple[Observation, ...]
) -> tuple[Ensemble, ...]:
    known: dict[str, Ensemble] = {}
    for ensemble in [ensembles] if isinstance(ensembles, Ensemble) else ensembles:
        if not isinstance(ensemble, Ensemble):
            raise InputError(f"ensembles must be Ensemble objects, not {ensemble!r}")
        if known.setdefault(ensemble.name, ensemble) != ensemble:
            raise InputError(f"two different ensembles are named {ensemble.name!r}")
    for row in rows:
        if row.ensemble not in known:
            raise InputError(f"{_name(row)} is on none of the ensembles: {', '.join(known)}")
    used = {row.ensemble for row in rows}
    return tuple(ensemble for name, ensemble in known.items() if name in used)


def _checked_values(values: ArrayLike, rows: tuple[Observation, ...]) -> np.ndarray:
    vector = real_array(values, "values")
    if vector.shape != (len(rows),):
        raise InputError(f"{len(rows)} observations need as many values; got shape {vector.shape}")
    for row, value in zip(rows, vector, strict=True):
        if not np.isfinite(value):
            raise InputError(f"the value of {_name(row)} is {value}")
        if value <= 0 and row.energy != "shift":
            hint = "; for shifts from a free level set energy = 'shift'" * (row.kind == "level")
            raise InputError(f"the value of {_name(row)} must be positive, not {value:g}{hint}")
    return vector


def _checked_samples(samples: Samples | Iterable[Samples], count: int) -> tuple[Samples, ...]:
    blocks = (samples,) if isinstance(samples, Samples) else tuple(samples)
    if not all(isinstance(block, Samples) for block in blocks):
        raise InputError("give samples with their kind: Samples(array, 'jackknife' or 'bootstrap')")
    rows = [row for block in blocks for row in block.rows]
    if len(set(rows)) < len(rows) or not all(0 <= row < count for row in rows):
        raise InputError(
            f"the samples' {len(rows)} columns must belong to distinct rows among the {count} "
            "of the data set; samples have one row a resample"
        )
    return blocks


def _fractions(value: ArrayLike, name: str, count: int) -> np.ndarray:
    array = real_array(value, name)
    if array.shape not in ((), (count,)) or not np.all((array >= 0) & (array <= 1)):
        raise InputError(f"{name} must be a number from 0 to 1, not {value!r}")
    return np.broadcast_to(array, (count,))


def _assemble(
    rows: tuple[Observation, ...],
    errors: ArrayLike | None,
    covariance: ArrayLike | None,
    samples: tuple[Samples, ...],
) -> np.ndarray:
    count = len(rows)
    if errors is not None and covariance is not None:
        raise InputError("give errors or a covariance, not both")
    if covariance is not None:
        matrix = real_array(covariance, "the covariance").copy()
        if matrix.shape != (count, count):
            raise InputError(f"{count} values need a square covariance; got shape {matrix.shape}")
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
        index = list(block.rows)
        matrix[index, :] = matrix[:, index] = 0
        varies = np.ptp(block.values, axis=0) > 0
        with np.errstate(over="ignore", invalid="ignore"):
            matrix[np.ix_(index, index)] = block.covariance * np.outer(varies, varies)
    for row, variance in zip(rows, np.diag(matrix), strict=True):
        if not 0 < variance < np.inf:
            raise InputError(
                f"the error of {_name(row)} must be positive and finite, or the covariance is not "
                f"positive definite; its variance is {variance:g}"
            )
    scale = np.sqrt(np.diag(matrix))
    with np.errstate(invalid="ignore"):
        wrong = ~(np.abs(matrix - matrix.T) <= 1e-6 * np.outer(scale, scale))
    if wrong.any():
        i, j = np.argwhere(wrong)[0]
        raise InputError(
            f"the covariance must be finite and symmetric, but between {rows[i]} and {rows[j]} "
            f"it has {matrix[i, j]:g} and {matrix[j, i]:g}"
        )
    return real_array(matrix / 2 + matrix.T / 2, "the covariance")


def _ensemble_names(rows: Sequence[Observation], index: Iterable[int]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(rows[i].ensemble for i in index))


def _check_enough_samples(
    rows: tuple[Observation, ...], samples: tuple[Samples, ...], remedy: np.ndarray
) -> None:
    for block in samples:
        count, size = block.values.shape
        if count <= size and not remedy[list(block.rows)].any():
            raise InputError(
                f"too few samples on {', '.join(_ensemble_names(rows, block.rows))}: the "
                f"covariance of {size} values from {count} {block.kind} samples is singular. "
                f"{_REMEDIES}"
            )


def _regularised(
    rows: tuple[Observation, ...], raw: np.ndarray, svd_cut: np.ndarray, shrinkage: np.ndarray
) -> tuple[np.ndarray, tuple[Regularisation, ...], float]:
    fitted, records, worst = raw.copy(), [], 1.0
    for index in independent_blocks(raw):
        if len(index) == 1:
            continue
        names, block = _ensemble_names(rows, index), np.ix_(index, index)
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
    return real_array(fitted, "the covariance"), tuple(records), worst


def _one_setting(settings: np.ndarray, names: tuple[str, ...]) -> float:
    """The cut or shrinkage of a block whose rows may come from several joined parts."""
    if len(set(settings[settings > 0].tolist())) > 1:
        raise InputError(
            f"correlated data on {', '.join(names)} have different values of svd_cut or "
            "shrinkage; give them one"
        )
    return float(settings.max())


def _merged(
    blocks: list[Samples], new: Samples, rows: tuple[Observation, ...], shared: bool | None
) -> list[Samples]:
    """Add `new` to `blocks`, as further columns of those that share its resamples."""
    result = []
    names = set(_ensemble_names(rows, new.rows))
    for old in blocks:
        common = ", ".join(sorted(names.intersection(_ensemble_names(rows, old.rows))))
        aligned = bool(old.stream) and old.stream == new.stream
        if common and not aligned and shared is None:
            raise InputError(
                f"two sets of samples on {common} come from different places. Set "
                "shared_resamples to true if resample i of one belongs with resample i of the "
                "other, or to false to neglect their correlation"
            )
        if not common or not (aligned or shared):
            result.append(old)
            continue
        if (old.kind, len(old.values)) != (new.kind, len(new.values)):
            raise InputError(
                f"{len(old.values)} {old.kind} and {len(new.values)} {new.kind} samples on "
                f"{common} cannot be the same resamples"
            )
        values = np.hstack([old.values, new.values])
        new = Samples(values, new.kind, old.rows + new.rows, new.stream)
    return [*result, new]


def _merged_ensembles(parts: Sequence[Dataset]) -> list[Ensemble]:
    known: dict[str, dict[str, float]] = {}
    for ensemble in (ensemble for part in parts for ensemble in part.ensembles):
        numbers = known.setdefault(ensemble.name, {})
        given = {"L_over_a": ensemble.L_over_a, "a_fm": ensemble.a_fm, **ensemble.constants}
        for key, value in given.items():
            if value is not None and numbers.setdefault(key, value) != value:
                raise InputError(
                    f"ensemble {ensemble.name!r} has {key} = {numbers[key]!r} in one data set "
                    f"and {value!r} in another"
                )
    return [Ensemble(name, n.pop("L_over_a"), n.pop("a_fm", None), n) for name, n in known.items()]


def _unlinked(parts: Sequence[Dataset], samples: list[Samples]) -> list[str]:
    """A note for each ensemble whose rows in different parts are taken as independent."""
    block_of = {row: i for i, block in enumerate(samples) for row in block.rows}
    owners: dict[str, set[int]] = {}
    blocks: dict[str, set[int | None]] = {}
    rows = ((i, row) for i, part in enumerate(parts) for row in part.observations)
    for index, (owner, row) in enumerate(rows):
        owners.setdefault(row.ensemble, set()).add(owner)
        blocks.setdefault(row.ensemble, set()).add(block_of.get(index))
    names = [n for n in owners if len(owners[n]) > 1 and (len(blocks[n]) > 1 or None in blocks[n])]
    if not names:
        return []
    return [f"Separate tables on {', '.join(names)} are taken as uncorrelated with each other."]
