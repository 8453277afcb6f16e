"""`squicx compile`."""

import json
import os
import subprocess
import sys

import pytest

from squicx.cli import main
from squicx.cli.arguments import split

# A kernel from the disk holds those that it calls, which are then not loaded themselves.
PROGRAM = """
import importlib, json, pkgutil
import squicx_numba
from squicx.cli import main
from squicx.linalg import loops

assert main(["compile"]) == 0
assert loops.compiled.cache_info().currsize >= 5
names = [found.name for found in pkgutil.walk_packages(squicx_numba.__path__, "squicx_numba.")]
values = [value for name in names for value in vars(importlib.import_module(name)).values()]
kernels = [value for value in values if hasattr(value, "py_func")]
reached = [kernel for kernel in kernels if kernel.signatures]
for kernel in reached:
    used = (kernel.py_func.__globals__.get(name) for name in kernel.py_func.__code__.co_names)
    reached += [other for other in used if hasattr(other, "py_func") and other not in reached]
print(json.dumps(sorted({f"{k.__module__}.{k.__name__}" for k in set(kernels) - set(reached)})))
"""


def test_every_kernel_is_reached():
    from squicx_numba import NumbaBackend, vnni

    *said, last = subprocess.check_output([sys.executable, "-c", PROGRAM], text=True).splitlines()
    missed = [name for name in json.loads(last) if vnni.is_available() or "quantized" not in name]
    assert not missed, "Add a job to squicx/cli/compiling.py."
    assert said[-1].endswith(str(NumbaBackend().cache_folder()))


def test_a_folder_that_cannot_be_written_is_refused_before_any_work(tmp_path):
    (tmp_path / "file").touch()
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "file" / "cache")}
    command = [sys.executable, "-m", "squicx", "compile"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "")
    assert "cannot be written" in done.stderr


def test_a_file_called_compile_is_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "compile" in split(["compile"]).flags
    (tmp_path / "compile").touch()
    assert split(["compile"]).files == ["compile"] and not split(["compile"]).flags
    assert "compile" in split(["--compile"]).flags


@pytest.mark.parametrize("word", ["alpha=0.5", "genes.csv", "-m"])
def test_it_takes_nothing_else(word, capsys):
    assert main(["compile", word]) == 2
    assert "takes no files or settings" in capsys.readouterr().err


def test_the_help_lists_it(capsys):
    assert main(["compile", "--help"]) == 0
    assert "squicx compile" in capsys.readouterr().out
