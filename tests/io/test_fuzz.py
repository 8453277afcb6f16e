"""Damaged files end in a table or in a refusal that one of our parsers meant to give."""

import random
import re
import time
import warnings
from pathlib import Path

import pytest

from squicx import InputError
from squicx.io.reading import ReadOptions, read_table

FILES = Path(__file__).parent / "data/users_files"
SEEDS = {
    path.name: path.read_text("utf-8")
    for path in sorted(FILES.rglob("*"))
    if path.suffix in (".csv", ".tsv", ".txt")
}
SEEDS["a.arff"] = (
    "@relation r\n@attribute x real\n@attribute k {u,'v'}\n@data\n1,u % c\n{0 3}\n2,v\n"
)
SEEDS["a.gct"] = "#1.3\n2\t2\t1\t1\nid\td\ta\tb\nage\tna\t3\t4\ng\tx\t1\t2\nh\ty\t3\t5\n"
PIECES = [*',;\t "#*-.0{}%|\n', "", "NA", "1e999", "TRUE", "2024-13-45", "\n\n", "k__", "²", "\0"]
OPTIONS = [
    {},
    {},
    {"transpose": True},
    {"n_samples": 50},
    {"transform": "returns"},
    {"long": "date,ticker,close"},
    {"levels": "Disagree,Neutral,Agree"},
    {"samples": "*1*"},
]


def damaged(text, rng):
    rows = text.splitlines()
    rows = [re.split(r"([,\t])", row) for row in rows[: rng.choice([2, 4, 7, 11])] + rows[11:][-2:]]
    for _ in range(rng.randint(1, 4)):
        row = rows[k := rng.randrange(len(rows))]
        at = rng.randrange(len(row) + 1)
        match rng.randrange(5):
            case 0:
                row[at : at + 1] = [rng.choice(PIECES)]
            case 1:
                row.insert(at, rng.choice(PIECES))
            case 2:
                del row[at:]
            case 3:
                rows.insert(rng.randrange(len(rows)), [*row])
            case 4:
                rows[k] = []
    return "\n".join(map("".join, rows))


@pytest.mark.parametrize("name", SEEDS)
def test_fuzz(name, tmp_path, rounds=20):
    rng, path = random.Random(name), tmp_path / name
    for _ in range(rounds):
        path.write_text(text := damaged(SEEDS[name], rng), "utf-8")
        options, started = rng.choice(OPTIONS), time.process_time()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                table = read_table(path, ReadOptions(**options))
            assert table.values.shape[1] == table.p > 0
        except InputError as error:
            # The last resort for other libraries' exceptions must not hide one of ours.
            assert "could not be read" not in str(error), (text, options, error.__cause__)
        assert time.process_time() - started < 5, text
