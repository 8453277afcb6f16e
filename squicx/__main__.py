"""`python -m squicx`."""

from squicx.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
