"""Little groups, irreps, harmonics and orbits. All NumPy: it runs while JAX traces."""

from qcjax.symmetry.groups import check_irrep, irreps, little_group, representation

__all__ = ["check_irrep", "irreps", "little_group", "representation"]
