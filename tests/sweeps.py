"""What the tests of sweeps share. tests/cli/conftest.py has the data set `GATED`."""

import json
from pathlib import Path

import pandas as pd

GATED = ["dataset._target_=sweep_parts.gated", "alpha=0.3"]


def table(folder="out", name="results.csv"):
    return pd.read_csv(Path(folder, name))


def timeless(folder="out", name="results.csv"):
    rows = table(folder, name)
    return rows[[column for column in rows if "seconds" not in column and column != "parallel"]]


def summary(folder="out"):
    return json.loads(Path(folder, "summary.json").read_text())


def contents(folder="out"):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


def calls():
    """The seed, process id and SQUICX_WORKER of each call of the data set, as text."""
    file = Path("calls.txt")
    return [line.split() for line in file.read_text().splitlines()] if file.exists() else []


def seeds_since(count):
    return sorted(int(call[0]) for call in calls()[count:])
