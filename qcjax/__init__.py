"""Two-hadron quantization conditions with lattice artefacts (arXiv:2408.07062), in JAX."""

__version__ = "0.1.0"
