"""Run a study as its users do, but in this process and at smoke size."""

import json
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from squicx.cli import main


class Results(NamedTuple):
    table: pd.DataFrame
    summary: dict
    out: Path


def run_study(name, tmp_path, *overrides, status=0):
    """`run_study("peers", tmp_path, "repeats=1")`, checked for its exit status and its files."""
    out = tmp_path / name
    assert main([f"+experiment={name}", "size=smoke", f"out={out}", *overrides]) == status
    assert (out / "report.html").is_file() and (out / "config.yaml").is_file()
    summary = json.loads((out / "summary.json").read_text())
    return Results(pd.read_csv(out / "results.csv"), summary, out)
