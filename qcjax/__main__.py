"""`python -m qcjax`."""

from qcjax.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
