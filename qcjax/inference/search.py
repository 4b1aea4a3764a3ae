"""From rough starting values to the least chi-square, with as few compilations as possible."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from qcjax.errors import InputError
from qcjax.inference.batching import map_blocks
from qcjax.inference.gradient_descent import descend
from qcjax.inference.least_squares import Evaluate, Linearisation, Minimum, levenberg_marquardt
from qcjax.inference.likelihood import Likelihood, replaced
from qcjax.inference.model import ANISOTROPY

MAX_STEPS = {"lm": 200, "lbfgs": 1000, "adam": 5000}
MAX_STARTS = 1000
_SUSPICIOUS = 4.0  # chi-square for each degree of freedom above which other routes are tried


def _linearise(likelihood: Likelihood, vector: Array, values: Array, means: Array) -> Linearisation:
    space = replaced(likelihood.space, prior_mean=means)
    return replaced(likelihood, space=space, values=values).linearise(vector)


@functools.partial(jax.jit, static_argnums=0)
def _linearise_one(structure: Any, arrays: Any, *inputs: Array) -> Linearisation:
    treedef, others = structure
    leaves = [x if x is not None else y for x, y in zip(arrays, others, strict=True)]
    return _linearise(jax.tree.unflatten(treedef, leaves), *inputs)


def one_by_one(likelihood: Likelihood) -> Evaluate:
    """Evaluate points in turn, with the one program that a plain fit compiles."""
    leaves, treedef = jax.tree.flatten(likelihood)
    arrays = jax.device_put([x if eqx.is_array(x) else None for x in leaves])
    structure = (treedef, tuple(None if eqx.is_array(x) else x for x in leaves))
    data = (np.asarray(likelihood.values), likelihood.space.prior_mean)

    def evaluate(vectors: np.ndarray, _: np.ndarray) -> Linearisation:
        found = [_linearise_one(structure, arrays, x, *data) for x in vectors]
        return Linearisation(*(np.array(parts) for parts in zip(*found, strict=True)))

    return evaluate


def batched(likelihood: Likelihood, values: np.ndarray, means: np.ndarray) -> Evaluate:
    """Evaluate points together on all devices; each has its own data vector and prior means."""
    levels_at_once = 512 if jax.default_backend() == "cpu" else 32768
    block = 2 ** int(np.log2(max(levels_at_once / values.shape[1], 1)))
    block = min(block, 2 ** int(np.ceil(np.log2(max(len(values) / jax.device_count(), 1)))))

    def evaluate(vectors: np.ndarray, which: np.ndarray) -> Linearisation:
        return map_blocks(_linearise, likelihood, vectors, values[which], means[which], block=block)

    return evaluate


def starting_points(
    likelihood: Likelihood, starts: int | Sequence[Mapping[str, Any]], seed: int
) -> np.ndarray:
    """`[starts, n]`: the model's own start, then the listed ones or random ones around it.

    A random start scatters each parameter by its prior's width, or else by half its size (by 0.1
    if it is zero). Masses and the anisotropy stay.
    """
    space = likelihood.space
    if isinstance(starts, Sequence) and all(isinstance(start, Mapping) for start in starts):
        return np.array([space.start, *map(space.starting_point, starts)])
    if isinstance(starts, bool) or not isinstance(starts, int) or not 1 <= starts <= MAX_STARTS:
        raise InputError(
            f"`starts` is a number from 1 to {MAX_STARTS} or a list of maps from names to values, "
            f"not {starts!r}"
        )
    width = np.where(space.start == 0, 0.1, np.abs(space.start) / 2)
    np.divide(1, space.prior_weight, out=width, where=space.prior_weight > 0)
    width *= [name not in (ANISOTROPY, *space.model.masses.values()) for name, _ in space.owners]
    noise = np.random.default_rng(seed).normal(size=(starts - 1, len(width)))
    return np.clip(np.vstack([space.start, space.start + width * noise]), space.lower, space.upper)


def _best(minimum: Minimum) -> Minimum:
    """The member with fewest failed levels and then least chi-square, converged on a tie."""
    score = minimum.at.chi2 + 1e-3 * ~minimum.converged
    index = np.lexsort((score, minimum.at.failures))[:1]
    return jax.tree.map(lambda x: x[index], minimum)


def search(
    likelihood: Likelihood, starts: np.ndarray, method: str, max_steps: int
) -> tuple[Minimum, list[str]]:
    """The best minimum from these starts, as a batch of one, and notes on how it was found."""
    space, count = likelihood.space, len(starts)
    bounds = (space.lower, space.upper)
    minimise = levenberg_marquardt if method == "lm" else functools.partial(descend, method)

    def evaluator(likelihood: Likelihood) -> Evaluate:
        if count == 1 or method != "lm":
            return one_by_one(likelihood)
        data = (np.tile(likelihood.values, (count, 1)), np.tile(space.prior_mean, (count, 1)))
        return batched(likelihood, *data)

    evaluate, notes = evaluator(likelihood), []
    ends = minimise(evaluate, starts, *bounds, max_steps=max_steps)
    best = _best(ends)
    dof = len(likelihood.values) + np.count_nonzero(space.prior_weight) - len(space.start)

    # A rough amplitude can lose levels, or have a deep pole that shifts their indices. The
    # distance of each measured level from the condition suffers less from either.
    for detour in likelihood.detours():
        if best.good[0] and best.at.chi2[0] < _SUSPICIOUS * max(dof, 3):
            break
        rough = levenberg_marquardt(evaluator(detour), starts, *bounds, max_steps=50, tolerance=0.1)
        again = minimise(evaluate, rough.parameters, *bounds, max_steps=max_steps)
        old, new = best, _best(again)
        rank = [(m.at.failures[0], m.at.chi2[0] + 1e-3 * ~m.converged[0]) for m in (old, new)]
        if rank[1] < (rank[0][0], rank[0][1] - 5e-4):
            best, ends = new, again
            notes = ["The starting values were improved by a pre-fit."]
    if count > 1:
        reached = np.count_nonzero(ends.good & (ends.at.chi2 < best.at.chi2[0] + 1e-2))
        others = np.sort(ends.at.chi2[ends.good & (ends.at.chi2 >= best.at.chi2[0] + 1e-2)])
        runner_up = f"; the next minimum has chi2 = {others[0]:.5g}" if len(others) else ""
        notes.append(f"{reached} of {count} starts reached this minimum{runner_up}.")
    return best, notes
