"""Checks of the names, numbers and seeds that an analysis is given."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from qcjax.data.notation import suggest
from qcjax.kinematics.leaves import whole_number


def unknown(what: str, name: str, known: Iterable[str]) -> str:
    """The message for a name that does not exist, with the nearest one that does."""
    return f"unknown {what} {name!r}; {suggest(str(name), known)}"


def is_number(x: Any) -> bool:
    """Whether `x` is one real number, in Python or in an array of no dimensions."""
    if getattr(x, "shape", None) == ():
        x = x.item()
    return isinstance(x, numbers.Real) and not isinstance(x, bool)


def random_generator(seed: Any) -> np.random.Generator:
    """The generator of a user's seed."""
    return np.random.default_rng(whole_number("seed", seed, 0))
