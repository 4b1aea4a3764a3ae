"""Calls on several threads give what calls in turn give, and large batches do not hang them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qcjax.inference import batching


@jax.jit
def solutions(scale, matrices):
    return jax.lax.fori_loop(0, 1, lambda _, m: jnp.linalg.inv(scale * m), matrices)


@pytest.mark.parametrize(("size", "threaded"), [(2, True), (8, False)])
def test_only_small_factorisations_run_side_by_side(monkeypatch, size, threaded):
    pools, pool = [], batching.ThreadPoolExecutor
    monkeypatch.setattr(batching, "ThreadPoolExecutor", lambda n: pools.append(n) or pool(n))
    monkeypatch.setattr(batching.os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    matrices = np.random.default_rng(0).normal(size=(5, 100, size, size)) + 9 * np.eye(size)
    found = batching.on_cores(functools.partial(solutions, 2.0))([(m,) for m in matrices])
    np.testing.assert_allclose(found, np.linalg.inv(2 * matrices), atol=1e-12)
    assert pools == [2] * threaded
