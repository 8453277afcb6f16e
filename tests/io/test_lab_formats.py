"""The formats of statistics programs and of sequencing tools. data/r/make.R wrote the R files."""

import gzip
import json
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

from squicx import InputError
from squicx.io.reading import ReadOptions, read_table

DATA = Path(__file__).parent / "data"
X = np.array([[1.5, 0, 3], [0, 2.25, 0], [4, 0, 1], [2, 7, np.nan]])
COUNTS = np.array([[1, 0, 3], [0, 2, 0], [4, 0, 1], [2, 7, 0]])
NAMES = ["alpha", "β", "c"]
SAMPLES = ["s1", "s2", "s3", "s4"]


def read(path, **options):
    return read_table(path, ReadOptions(**options))


def check(table, names=NAMES, values=X):
    assert table.names == names
    found = table.values.toarray() if sp.issparse(table.values) else table.values
    np.testing.assert_array_equal(found, values)


@pytest.mark.parametrize("name", ["matrix", "text", "old", "sparse"])
def test_rds(name):
    check(table := read(DATA / f"r/{name}.rds"))
    assert table.row_names == SAMPLES


def test_r_lists_and_workspaces():
    check(read(DATA / "r/list.rds", transpose=True))
    with pytest.raises(InputError, match=r"frame \(4, 3\), other \(3, 2\).*dataset\.key"):
        read(DATA / "r/workspace.RData")
    check(read(DATA / "r/workspace.RData", key="frame", samples="s2:s4"), values=X[1:])
    with pytest.raises(InputError, match="class lm, and no matrix"):
        read(DATA / "r/model.rds")
    with pytest.raises(InputError, match="size limit"):
        read(DATA / "r/sequence.rds")


def test_r_kinds_of_column():
    table = read(DATA / "r/kinds.rds", covariates="arm")
    values = np.c_[[1, 3, 2, 3], [8, 4, 2, 2], [-3, -1, 1, 3], 1:5, 5:9]
    check(table, ["pain", "price", "scaled", "pc.1", "pc.2"], values)
    assert table.covariates["arm"].tolist() == ["2", "1", "2", None]
    assert table.ordered == ("pain",)
    check(read(DATA / "r/kinds.rds", columns="ill"), ["ill"], [[1], [0], [1]])
    returns = read(DATA / "r/kinds.rds", columns="price", transform="returns")
    np.testing.assert_allclose(np.exp(returns.values.ravel()), [1, 2, 2])


ANSWERS = pd.DataFrame(
    {"q": [1, 2, 9, 8.0], "x": [0.5, -1, 2, 3], "arm": [1, 2, 3, 1.0], "who": [*"abcd"]}
)
LABELS = {"q": {1: "low", 2: "high", 8: "Don't know"}, "arm": {1: "A", 2: "B", 3: "None"}}


@pytest.mark.parametrize("packing", [{}, {"compress": True}, {"row_compress": True}])
def test_spss(tmp_path, packing):
    pytest.importorskip("pyreadstat").write_sav(
        ANSWERS.assign(day=pd.Timestamp("2024-01-01")),
        str(path := tmp_path / "a.sav"),
        variable_value_labels=LABELS,
        missing_ranges={"q": [9], "x": [{"lo": -5, "hi": -1}]},
        variable_measure={"arm": "nominal"},
        **packing,
    )
    table = read(path)
    check(table, ["q", "x", "arm"], [[1, 0.5, 1], [2, np.nan, 2], [np.nan, 2, 3], [8, 3, 1]])
    assert "8 is \"Don't know\" in 'q'" in table.warnings[0]
    assert "calls arm nominal" in table.warnings[1]
    table = read(path, covariates="arm", missing_code="Don't know", levels=["high", "low"])
    check(table, ["q", "x"], [[2, 0.5], [1, np.nan], [np.nan, 2], [np.nan, 3]])
    assert (table.covariates["arm"].tolist(), table.warnings) == (["A", "B", "None", "A"], ())
    assert read(path, labels="arm").labels.tolist() == ["A", "B", "None", "A"]


@pytest.mark.parametrize("version", [114, 118])
def test_stata(tmp_path, version):
    frame = ANSWERS.assign(x=np.float32([0.5, -99.99, 2, 3]), q=np.int8([1, 2, 77, 2]))
    frame.to_stata(path := tmp_path / "a", write_index=False, version=version, value_labels=LABELS)
    # In a column of bytes, 102 is the missing value that Stata calls .a
    path.write_bytes(path.read_bytes().replace(b"\x4d\0\0\0\x40", b"\x66\0\0\0\x40"))
    table = read(path, labels="arm", missing_code=-99.99)
    check(table, ["q", "x"], [[1, 0.5], [2, np.nan], [np.nan, 2], [2, 3]])
    assert (table.row_names, table.labels[1]) == ([*"abcd"], "B")


def test_a_packed_survey_is_measured_before_it_is_read(tmp_path):
    frame = pd.DataFrame(np.zeros((9000, 3)), columns=[*"abc"])
    pytest.importorskip("pyreadstat").write_sav(frame, str(tmp_path / "a.sav"), compress=True)
    with pytest.raises(InputError, match="9,000 x 3"):
        read(tmp_path / "a.sav", max_size="100kB")


def write_compressed(group, matrix):
    for part in ("data", "indices", "indptr"):
        group[part] = getattr(matrix, part)


def write_biom(path):
    with pytest.importorskip("h5py").File(path, "w") as file:
        write_compressed(file.create_group("observation/matrix"), sp.csr_array(COUNTS.T))
        file["observation/ids"], file["sample/ids"] = NAMES, SAMPLES
        file["observation/metadata/taxonomy"] = [["k__B", "p__F"], ["k__B", ""], ["k__A", ""]]
        file["sample/metadata/site"] = ["gut", "gut", "skin", "gut"]


@pytest.mark.parametrize("kind", ["dense", "sparse", "hdf5"])
def test_biom(tmp_path, kind):
    path, entries = tmp_path / "a.biom", sp.coo_array(COUNTS.T)
    lineages, sites = [["k__B", "p__F"], ["k__B"], ["k__A"]], ["gut", "gut", "skin", "gut"]
    document = {
        "rows": [
            {"id": k, "metadata": {"taxonomy": v}} for k, v in zip(NAMES, lineages, strict=True)
        ],
        "columns": [
            {"id": k, "metadata": {"site": v}} for k, v in zip(SAMPLES, sites, strict=True)
        ],
        "data": (COUNTS.T if kind == "dense" else np.c_[*entries.coords, entries.data]).tolist(),
        "matrix_type": kind,
    }
    write_biom(path) if kind == "hdf5" else path.write_text(json.dumps(document, indent=1))
    table = read(path, samples="s2:s4", drop="β", labels="site", covariates="site")
    check(table, ["alpha", "c"], COUNTS[1:, ::2])
    assert table.labels.tolist() == table.covariates["site"].tolist() == sites[1:]
    assert table.annotations["taxonomy"].tolist() == ["k__B; p__F", "k__A"]


def test_qiime_artifacts(tmp_path):
    def artifact(name, kind, member, content):
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.writestr("id/VERSION", "QIIME 2\n")
            archive.writestr("id/metadata.yaml", f"uuid: id\ntype: {kind}\n")
            archive.writestr("id/provenance/metadata.yaml", "type: other\n")
            archive.writestr(f"id/data/{member}", content)
        return tmp_path / name

    write_biom(inner := tmp_path / "a.biom")
    path = artifact("a.qza", "FeatureTable[Frequency]", "feature-table.biom", inner.read_bytes())
    text = "Feature ID\tTaxon\nc\tthird\nalpha\tfirst\nβ\tsecond\n"
    taxa = artifact("b.qza", "FeatureData[Taxonomy]", "taxonomy.tsv", text)
    check(table := read(path, annotations=str(taxa)), values=COUNTS)
    assert table.annotations["Taxon"].tolist() == ["first", "second", "third"]
    with pytest.raises(InputError, match=r"type FeatureData\[Taxonomy\], which is not a feature"):
        read(taxa)


def test_cell_ranger(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(old := tmp_path / "old.h5", "w") as file:
        for genome, counts in (("hg19", COUNTS), ("mm10", 2 * COUNTS)):
            write_compressed(group := file.create_group(genome), sp.csc_array(counts.T))
            group["genes"], group["gene_names"], group["barcodes"] = NAMES, [*"ABC"], SAMPLES
    with pytest.raises(InputError, match="one of hg19, mm10"):
        read(old)
    check(table := read(old, key="mm10"), values=2 * COUNTS)
    assert table.annotations["symbol"].tolist() == [*"ABC"]
    with h5py.File(new := tmp_path / "new.h5", "w") as file:
        write_compressed(group := file.create_group("matrix"), sp.csc_array(COUNTS.T))
        group["features/id"], group["barcodes"] = NAMES, SAMPLES
        group["features/feature_type"] = ["Gene Expression"] * 2 + ["Antibody Capture"]
    assert "several types" in read(new).warnings[0]
    check(read(new, key="Gene Expression"), NAMES[:2], COUNTS[:, :2])
    with h5py.File(new, "r+") as file:
        file["matrix/indices"][0] = 10**6
    with pytest.raises(InputError, match="damaged"):
        read(new)


def test_matlab_structs(tmp_path):
    def saved(**content):
        scipy.io.savemat(path := tmp_path / "a.mat", content, do_compression=True)
        return path

    cells = np.array(NAMES, object)
    check(read(saved(study={"TR": 2, "scan": {"ts": X, "regions": cells, "y": [1, 2, 1, 2]}})))
    check(read(saved(columns=dict(zip("abc", X.T, strict=True)) | {"rate": 2})), [*"abc"])
    records = np.array([*map(tuple, X)], [(name, object) for name in "abc"])
    check(read(saved(people=records)), [*"abc"])
    two = np.array([(X,), (2 * X,)], [("ts", object)])
    with pytest.raises(InputError, match=r"s\(1\)\.ts \(4, 3\), s\(2\)\.ts"):
        read(saved(s=two))
    check(read(saved(s=two), key="s(2).ts"), [*"012"], 2 * X)
    assert "can name s.ts" in read(saved(s={"ts": X}, coords=X[:2])).warnings[0]
    check(read(saved(s={"ts": X, "box": X[:2, :2]})), [*"012"])
    check(read(saved(eeg={"avg": X.T, "label": cells}), transpose=True))
    with pytest.raises(InputError, match="size limit"):
        read(saved(s={"small": X, "zeros": np.zeros(200_000)}), max_size="1MB")


def test_a_matlab_table_is_named(tmp_path):
    def element(kind, content):
        return np.array([kind, len(content)], "<u4").tobytes() + content + bytes(-len(content) % 8)

    scipy.io.savemat(path := tmp_path / "a.mat", {"k": np.uint32([[1], [2]])})
    header, ids = path.read_bytes()[:128], path.read_bytes()[128:]
    names = b"".join(element(1, name) for name in (b"T", b"MCOS", b"table"))
    opaque = element(14, element(6, np.array([17, 0], "<u4").tobytes()) + names + ids)
    path.write_bytes(header + opaque)
    with pytest.raises(InputError, match="writetable"):
        read(path)
    scipy.io.savemat(path, {"X": X})
    path.write_bytes(path.read_bytes() + opaque)
    check(read(path), [*"012"])


def test_matlab_73_struct(tmp_path):
    with pytest.importorskip("h5py").File(path := tmp_path / "a.mat", "w", userblock_size=512) as f:
        f["scan/ts"] = X.T
        for name in NAMES:
            f[f"#refs#/{name}"] = np.array([[ord(letter)] for letter in name], "u2")
            f[f"#refs#/{name}"].attrs["MATLAB_class"] = np.bytes_("char")
        f["scan/regions"] = np.array([[f[f"#refs#/{name}"].ref for name in NAMES]], "O").astype(
            sys.modules["h5py"].ref_dtype
        )
        f["scan/regions"].attrs["MATLAB_class"] = np.bytes_("cell")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    check(read(path))


def test_strict_workbook(tmp_path):
    pd.DataFrame(X, SAMPLES, NAMES).to_excel(usual := tmp_path / "usual.xlsx")
    with zipfile.ZipFile(usual) as old, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as new:
        for name in old.namelist():
            text = old.read(name).decode().replace("<workbook ", '<workbook conformance="strict" ')
            for part in ("spreadsheetml", "officeDocument", "drawingml"):
                text = text.replace(
                    f"schemas.openxmlformats.org/{part}/2006", f"purl.oclc.org/ooxml/{part}"
                )
            new.writestr(name, text)
    check(read(tmp_path / "a.xlsx"))


def test_packed_surfaces(tmp_path):
    nibabel = pytest.importorskip("nibabel")
    surface = nibabel.MGHImage(np.float32(COUNTS.T[:, None, None]), np.eye(4))
    (path := tmp_path / "a.mgh.gz").write_bytes(gzip.compress(surface.to_bytes()))
    check(read(path), [*"012"], COUNTS)
    axes = (
        nibabel.cifti2.SeriesAxis(0, 1, 4),
        nibabel.cifti2.BrainModelAxis.from_mask(np.ones(3), "CortexLeft"),
    )
    series = nibabel.Cifti2Image(np.float32(COUNTS), axes)
    (path := tmp_path / "a.dtseries.nii.gz").write_bytes(gzip.compress(series.to_bytes()))
    check(read(path), [f"CORTEX_LEFT_{k}" for k in range(3)], COUNTS)


def test_arff_comments(tmp_path):
    (path := tmp_path / "a.arff").write_text(
        "@relation r % a\n@attribute 'x %' real % b\n@attribute y real%c\n"
        "@attribute k {u,'v%'} % it's d\n@data % e\n1,2,u % f, g\n{0 3, 2 'v%'} % h\n"
    )
    check(table := read(path), ["x %", "y"], [[1, 2], [3, 0]])
    assert table.labels.tolist() == ["u", "v%"]


def test_class_files_that_two_programs_read_differently(tmp_path):
    pd.DataFrame(X).to_csv(path := tmp_path / "a.csv", header=NAMES, index=False)
    (classes := tmp_path / "a.cls").write_text("4 2 1\n# ill well\n1 1 0 0\n")
    table = read(path, labels=str(classes))
    assert table.labels.tolist() == ["well", "well", "ill", "ill"]
    assert "GSEA goes by first appearance, and would take it as 'ill'" in table.warnings[0]
    classes.write_text("4 2 1\n# ill well\n0 1 1 0\n")
    assert read(path, labels=str(classes)).warnings == ()


@pytest.mark.parametrize(
    ("name", "module"),
    [
        ("spss_a.sav", "pyreadstat"),
        ("r_data_a.rds", "rdata.parser"),
        ("old_xls_a.xls", "xlrd"),
        ("qiime_artifact_a.qza", "h5py"),
    ],
)
def test_a_missing_package_or_a_cut_file_is_named(name, module, monkeypatch, tmp_path):
    content = (DATA / "users_files" / name).read_bytes()
    (path := tmp_path / name).write_bytes(content[: len(content) // 2])
    with pytest.raises(InputError, match="damaged"):
        read(path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r'pip install "\.\[formats\]"'):
        read(DATA / "users_files" / name)
