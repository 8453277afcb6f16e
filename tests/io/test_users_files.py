"""One small file of each kind that labs bring, and the answer that goes with it."""

import gzip
import json
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import squicx
from squicx import DataWarning, InputError
from squicx.cli import main
from squicx.io.reading import ReadOptions, read_table

FILES = Path(__file__).parent / "data/users_files"
EXPECTED = json.loads((FILES / "expected.json").read_text())
TEXTS = [name for name in EXPECTED if name.endswith((".csv", ".tsv", ".txt"))]


def options_of(name):
    pairs = (option.removeprefix("dataset.").split("=") for option in EXPECTED[name]["options"])
    return {
        key: True if value == "true" else int(value) if value.isdigit() else value.strip("[]")
        for key, value in pairs
    }


def read(path, **options):
    return read_table(FILES / path, ReadOptions(**options))


def dense(table):
    return table.values.toarray() if sp.issparse(table.values) else table.values


def check(table, name):
    expected = EXPECTED[name]
    assert (table.n, table.p) == (expected["n"], expected["p"])
    for found, wanted in zip(table.names, expected["first_names"], strict=False):
        assert wanted in found if "names_match" in expected else wanted == found
    assert np.nansum(dense(table)[:, 0]) == pytest.approx(expected["sum_first"], abs=1e-3)


@pytest.mark.parametrize("name", EXPECTED)
def test_each_gives_its_answer_plain_or_packed_and_keeps_to_the_size_limit(name, tmp_path):
    check(read(name, **options_of(name)), name)
    (packed := tmp_path / f"{name}.gz").write_bytes(gzip.compress((FILES / name).read_bytes()))
    if not name.endswith(".rds"):  # R has packed it already.
        check(read(packed, **options_of(name)), name)
    with pytest.raises(InputError, match="size limit"):
        read(name, max_size=300, **options_of(name))


@pytest.mark.parametrize("name", TEXTS)
def test_other_spellings_give_the_same_table(name, tmp_path):
    text = (FILES / name).read_text("utf-8")
    clean, (old, new) = read(name, **options_of(name)), "\t," if "\t" in text else ",;"
    other = re.sub(r"(?<=[\d,\s-])\.(?=\d)", ",", text.replace(old, new)) if new == ";" else None
    forms = [text.replace("\n", "\r\n").encode("utf-16"), text.replace(old, new).encode()]
    for content in [*forms, *([other.encode()] if other and "," in text else [])]:
        (path := tmp_path / name).write_bytes(content)
        table = read(path, **options_of(name))
        assert table.names == clean.names
        np.testing.assert_array_equal(table.values, clean.values)


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("triangle_no_diagonal_a.csv", "dataset.n_samples"),
        ("starred_correlations_a.csv", "dataset.n_samples"),
        ("correlation_pairs_a.csv", "dataset.n_samples"),
        ("blank_diagonal_a.csv", "dataset.n_samples"),
        ("long_table_a.csv", r"in long form.*dataset.long=\[date,ticker,close\]"),
    ],
)
def test_refused_without_options(name, said):
    with pytest.raises(InputError, match=said):
        read(name)


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("fractional_missing_code_a.csv", "dataset.missing_code=-99.99"),
        ("restarting_counter_a.txt", "'it' looks like a counter that restarts"),
        ("newest_first_a.csv", "The dates run backwards"),
        ("stacked_tables_a.csv", "first of 3 stacked tables"),
    ],
)
def test_doubted_without_options(name, said):
    assert said in " ".join(read(name).warnings)


@pytest.mark.parametrize(
    "kind", ["likert", "taxa", "all_ranks", "maxquant", "featurecounts", "htseq", "corner", "qual"]
)
def test_known_by_their_signatures_without_options(kind):
    name = next(name for name in EXPECTED if name.startswith(kind))
    check(read(name), name)


def test_prices_are_doubted_by_the_fit():
    with pytest.warns(DataWarning, match="look like levels.*transform=returns"):
        squicx.glasso(read("price_levels_a.csv").data, 0.9, standardize=True)


def test_the_further_files():
    cells = read("more/cell_names.mat")
    assert (cells.n, cells.names) == (12, ["alpha", "beta", "gamma", "delta"])
    sparse = read("more/sparse_beside_dense.mat")
    assert sp.issparse(sparse.values)
    assert sparse.values.shape == (12, 4)
    ids = read("more/numeric_ids.csv")
    assert (ids.n, ids.names) == (50, ["326792", "348374", "181016", "191687"])
    assert ids.row_names[0] == "000001333.1130896"
    labels = read("more/shifted_series_matrix.txt", labels="disease").labels
    assert labels.tolist() == ["tumour"] * 6 + ["control"] * 6


def test_a_later_table_is_where_the_note_says():
    skips = re.findall(r"skip_rows=(\d+)", " ".join(read("stacked_tables_a.csv").notes))
    assert [read("stacked_tables_a.csv", skip_rows=int(skip)).n for skip in skips] == [60, 5]


def test_metabolons_rows_give_labels_and_covariates():
    options = {"labels": "DIET", "covariates": "BATCH", "samples": "RUN-002:RUN-004"}
    table = read("corner_annotated_a.xlsx", drop="compound 1", **options)
    assert (table.row_names, table.p) == (["RUN-002", "RUN-003", "RUN-004"], 21)
    assert table.labels.tolist() == ["fed"] * 3
    assert table.covariates["BATCH"].tolist() == [2, 1, 2]
    assert table.values[:, 0].tolist() == [16025, 38262, 43624]


def names_in(folder):
    return list(squicx.load(folder).names)


def test_the_command_takes_the_new_keys(tmp_path):
    options = [*EXPECTED["long_table_a.csv"]["options"], "dataset.transform=returns"]
    options += ["dataset.samples=2024-02-*", "dataset.drop=BBY", "alpha=0.9", f"out={tmp_path}/a"]
    assert main([str(FILES / "long_table_a.csv"), *options]) == 0
    assert names_in(tmp_path / "a") == ["AAX", "CCZ", "DDQ", "EEW"]
    assert squicx.load(tmp_path / "a").n_samples == 20


def test_the_examples_take_columns_and_drop(tmp_path, capsys):
    options = ["dataset=khan", "dataset.columns=V2:V5", "alpha=0.9", f"out={tmp_path}/a"]
    assert main([*options, "dataset.drop=V3"]) == 0
    assert names_in(tmp_path / "a") == ["V2", "V4", "V5"]
    assert main([*options[:3], "dataset.drop=W3", f"out={tmp_path}/b"]) != 0
    assert "dataset.drop names 'W3'" in capsys.readouterr().err
