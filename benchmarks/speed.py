"""Print the tables of docs/speed.md: python benchmarks/speed.py --cores 1 --data DIR --peer FILE"""

import argparse
import json
import os
from pathlib import Path

PARTS = ("growth", "matrices", "levels", "refits", "commands")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--cores", type=int, help="how many cores to run on (Linux)")
    parser.add_argument("--data", help="the folder of the published data; see docs/validation.md")
    parser.add_argument(
        "--peer",
        type=Path,
        help='another code\'s times in us, as JSON: {"matrix_us": {"001": {"0": 179, "2": 1013, '
        '"4": 4306}, ...}, "level_us": {...}}, by frame (000, 001, 011) and lmax',
    )
    options = parser.parse_args()
    if options.cores:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: options.cores])
    peer = json.loads(options.peer.read_text()) if options.peer else None

    # After the cores are chosen, since JAX sizes its threads when it starts.
    import analyses
    import kernels

    parts = {
        "growth": analyses.growth,
        "matrices": lambda: kernels.matrices(peer),
        "levels": lambda: kernels.levels(peer),
        "refits": lambda: analyses.refits(options.data),
        "commands": lambda: analyses.commands(options.data),
    }
    for name in options.only:
        parts[name]()


if __name__ == "__main__":
    main()
