"""The rules that keep an addition to its own files."""

import ast
import inspect
import subprocess
import sys
from dataclasses import dataclass, fields
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
import yaml

import squicx
from optimality import chain_samples
from squicx import registry
from squicx.problem.options import Options
from squicx.problem.samples import as_samples
from squicx_numba import NumbaBackend

CORE = Path(squicx.__file__).parent
IMPORTING_LATE = ("squicx", "squicx.fit", "squicx.comparison", "squicx.joint_fit")
OPTIONS = {field.name: field.default for field in fields(Options)}


def sources():
    return {
        file.relative_to(CORE).as_posix(): ast.parse(file.read_bytes())
        for file in CORE.rglob("*.py")
    }


def texts_in(node):
    return {each.value for each in ast.walk(node) if isinstance(each, ast.Constant)}


def names_compared(tree, names):
    """Those that a comparison, a match, or a table of names as keys holds."""
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare | ast.MatchValue):
            found |= texts_in(node) & names
        elif isinstance(node, ast.Dict | ast.Tuple | ast.Set | ast.List):
            items = getattr(node, "keys", None) or getattr(node, "elts", [])
            listed = {item.value for item in items if isinstance(item, ast.Constant)} & names
            found |= listed if len(listed) > 1 else set()
    return found


def test_nothing_compares_the_name_of_a_method_or_a_correlation():
    names = {*registry.BUILT_IN["method"], *registry.BUILT_IN["correlation"]}
    assert names_compared(ast.parse("x in ('clr', 'a') or {'glasso': 1, 'concord': 2}"), names) == {
        "clr",
        "glasso",
        "concord",
    }
    found = {path: names_compared(tree, names) for path, tree in sources().items()}
    assert {path for path in found if found[path]} <= {"registry.py", "__init__.py"}


def test_only_the_session_prepares_data_and_makes_a_new_fit():
    def callers(name):
        return {
            path
            for path, tree in sources().items()
            for node in ast.walk(tree)
            if isinstance(node, ast.Call) and getattr(node.func, "id", None) == name
        }

    assert callers("Fit") == {"session.py", "io/saved.py"}
    # On ranks, the session's call goes through `prepare_together`.
    assert callers("prepare") == {"session.py", "distributed/slices.py"}
    assert callers("prepare_together") == {"session.py"}


def test_no_module_imports_itself_through_others():
    """Imports for type checkers count too. A fit's convenience methods import late, on purpose."""
    from graphlib import TopologicalSorter

    roots = [CORE, Path(files("squicx_experiments"))]
    paths = {
        ".".join(file.relative_to(root.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): file
        for root in roots
        for file in root.rglob("*.py")
    }
    graph = {name: set() for name in paths}
    for name, file in paths.items():
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.ImportFrom) and name not in IMPORTING_LATE:
                inner = [f"{node.module}.{alias.name}" for alias in node.names]
                graph[name] |= {each if each in paths else node.module for each in inner}
    assert len([*TopologicalSorter(graph).static_order()]) >= len(paths) > 200


@pytest.mark.parametrize("name", registry.BUILT_IN["method"])
def test_each_function_spells_out_the_options(name):
    method = registry.look_up("method", name)
    expected = OPTIONS | {field.name: field.default for field in fields(method)} | {"start": None}
    parameters = inspect.signature(getattr(squicx, name)).parameters.values()
    found = {each.name: each.default for each in parameters if each.kind == each.KEYWORD_ONLY}
    if method.takes_groups:  # Its beta follows alpha, and it has ways to cut and to choose.
        found = {key: value for key, value in found.items() if key in expected}
        del expected["beta"], expected["checkpoint"]
    assert found == {key: expected[key] for key in expected.keys() - method.unused_options.keys()}


def test_the_config_shows_every_option_and_the_criteria_take_selects():
    config = yaml.safe_load((files("squicx_conf") / "config.yaml").read_text())
    assert OPTIONS.keys() - config.keys() == {"solver", "backend", "comm"}
    parameters = inspect.signature(squicx.select).parameters
    for name in registry.BUILT_IN["criterion"]:
        for field in fields(registry.look_up("criterion", name)):
            assert field.name == "degree" or parameters[field.name].default == field.default


def test_options_are_refused_before_the_data_are_read():
    with pytest.raises(squicx.InputError, match="one of raise"):
        squicx.glasso("not data", 0.1, missing="omit")


def test_a_backend_may_lack_a_family_of_kernels():
    @dataclass(frozen=True)
    class NoNewton:
        name = "no_newton"

        def __getattr__(self, call):
            if call in ("approximate_inverse", "newton_direction"):
                raise AttributeError(call)
            return getattr(NumbaBackend(), call)

    assert squicx.glasso(chain_samples(50, 6), 0.2, backend=NoNewton()).converged
    with pytest.raises(squicx.InputError, match=r"block needs approximate_inverse.*no_newton"):
        squicx.glasso("not data", 0.2, backend=NoNewton(), solver="block")


def test_rows_keep_what_belongs_to_them():
    from dataclasses import replace

    samples = replace(as_samples(np.arange(12.0).reshape(6, 2)), by_row={"age": np.arange(6) * 10})
    taken = samples.take(np.array([5, 3, 3, 1])).take(np.array([3, 0]))
    assert taken.by_row["number"].tolist() == [1, 5] and taken.by_row["age"].tolist() == [10, 50]
    parts = np.array([[np.nan, 1, 1], [1, 2, 3], [2, -1, 1], [3, 1, 2]])
    with pytest.raises(squicx.InputError, match=r"negative \(-1\) at row 2,"):
        squicx.glasso(parts, 0.1, missing="drop", correlation="clr")


def test_a_plain_fit_needs_no_mpi_and_the_import_no_numpy():
    code = """
import sys, squicx
assert "numpy" not in sys.modules
squicx.glasso([[1, 2], [2, 1], [4, 4]], 0.1)
assert "mpi4py" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)
