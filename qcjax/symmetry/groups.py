"""The little group of a frame, and its irreducible representations.

An irrep is named by functions that transform in it. Its matrices follow from letting the group act
on those functions, in the standard orientation of the frame; other orientations are rotated there.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qcjax.errors import InputError
from qcjax.kinematics import Frame, as_frame

CUBIC_GROUP = np.array(
    [
        np.eye(3, dtype=int)[list(order)] * np.array(signs)[:, None]
        for order in itertools.permutations(range(3))
        for signs in itertools.product((1, -1), repeat=3)
    ]
)
"""The 48 signed permutations of the axes, the identity first."""


class _Irrep(NamedTuple):
    functions: Callable[..., Sequence[np.ndarray]]
    pseudo: bool = False  # with a further sign under reflections

    def twin(self) -> "_Irrep":
        return _Irrep(self.functions, not self.pseudo)


_SCALAR = _Irrep(lambda x, y, z: [x**0])
_TRIPLE = _Irrep(lambda x, y, z: [x * y * z])
_DOUBLET = _Irrep(lambda x, y, z: [x * x - y * y, 2 * z * z - x * x - y * y])
_VECTOR = _Irrep(lambda x, y, z: [x, y, z])
_TENSOR = _Irrep(lambda x, y, z: [y * z, z * x, x * y])
_A1_A2 = {"A1": _SCALAR, "A2": _SCALAR.twin()}

# By the order of the little group. Standard orientations: 000, 00n, nnn, 0nn, 0nm or nnm, nmp.
_IRREPS = {
    48: {
        "A1g": _SCALAR,
        "A2g": _TRIPLE.twin(),
        "Eg": _DOUBLET,
        "T1g": _VECTOR.twin(),
        "T2g": _TENSOR,
        "A1u": _SCALAR.twin(),
        "A2u": _TRIPLE,
        "Eu": _DOUBLET.twin(),
        "T1u": _VECTOR,
        "T2u": _TENSOR.twin(),
    },
    8: {
        **_A1_A2,
        "B1": _Irrep(lambda x, y, z: [x * x - y * y]),
        "B2": _Irrep(lambda x, y, z: [x * y]),
        "E": _Irrep(lambda x, y, z: [x, y]),
    },
    6: {**_A1_A2, "E": _Irrep(lambda x, y, z: [x - y, x + y - 2 * z])},
    4: {**_A1_A2, "B1": _Irrep(lambda x, y, z: [x]), "B2": _Irrep(lambda x, y, z: [y - z])},
    2: _A1_A2,
    1: {"A1": _SCALAR},
}


def little_group(frame: Sequence[int]) -> np.ndarray:
    """The elements of the cubic group that leave `frame` unchanged, of shape [order, 3, 3]."""
    vector = np.array(as_frame(frame))
    return CUBIC_GROUP[np.all(CUBIC_GROUP @ vector == vector, axis=1)]


def irreps(frame: Sequence[int]) -> tuple[str, ...]:
    """The names of the frame's irreps."""
    return tuple(_IRREPS[len(little_group(frame))])


def check_irrep(frame: Sequence[int], name: str) -> str:
    """Return `name` if it is an irrep of `frame`, and otherwise raise with those that are."""
    if name not in irreps(frame):
        raise InputError(
            f"frame {as_frame(frame)} has no irrep {name!r}; its irreps are "
            + ", ".join(irreps(frame))
        )
    return name


@functools.cache
def representation(frame: Frame, name: str) -> np.ndarray:
    """Orthogonal matrices D(R), one for each element of `little_group(frame)`."""
    group = little_group(frame)
    irrep = _IRREPS[len(group)][check_irrep(frame, name)]
    standard = np.sort(np.abs(frame))
    to_standard = CUBIC_GROUP[np.all(CUBIC_GROUP @ np.array(frame) == standard, axis=1)][0]

    def values(points: np.ndarray) -> np.ndarray:
        return np.array(irrep.functions(*(to_standard @ points.T)))

    # One generic orbit gives an invariant scalar product, in which we make them orthonormal.
    orbit = group @ np.array([0.3, 0.7, 1.2])
    whiten = np.linalg.inv(np.linalg.cholesky(values(orbit) @ values(orbit).T))
    matrices = np.array(
        [whiten @ values(orbit @ element.T) @ (whiten @ values(orbit)).T for element in group]
    )
    return matrices * np.linalg.det(group)[:, None, None] if irrep.pseudo else matrices
