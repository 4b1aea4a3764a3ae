"""Clocks and tables for the benchmarks."""

import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax


def best_time(function: Callable[[int], Any], seconds: float = 1.0) -> float:
    """The least wall time of `function(repeat)`, after one call that may compile."""
    jax.block_until_ready(function(0))
    times, end = [], time.perf_counter() + seconds
    while len(times) < 3 or time.perf_counter() < end:
        start = time.perf_counter()
        jax.block_until_ready(function(len(times) + 1))
        times.append(time.perf_counter() - start)
    return min(times)


def command(*arguments: str, environment: dict[str, str] | None = None) -> tuple[float, str]:
    """The wall time of a whole `qcjax` process, and what it printed."""
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-m", "qcjax", *arguments], capture_output=True, text=True, env=environment
    )
    if done.returncode:
        raise RuntimeError(f"qcjax {' '.join(arguments)} failed:\n{done.stdout}{done.stderr}")
    return time.perf_counter() - start, done.stdout


def header(title: str, columns: Sequence[str]) -> None:
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: Any) -> None:
    """One line of a Markdown table."""
    texts = (f"{float(f'{c:.3g}'):g}" if isinstance(c, float) else str(c) for c in cells)
    print("| " + " | ".join(texts) + " |", flush=True)
