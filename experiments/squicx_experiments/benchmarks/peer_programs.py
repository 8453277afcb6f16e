"""Other graphical lasso solvers, each run in its own process by a script in peer_scripts/.

A script reads the samples as raw float64, a variable at a time. For each tolerance it writes an
answer of float64: its seconds, those of the covariance, the flat places of the nonzero entries,
and their values. It then waits, off the clock, until that file has been judged and removed.
"""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from squicx import InputError
from squicx.protocol.types import Array
from squicx.runtime.memory import format_size
from squicx.runtime.paths import user_path
from squicx_experiments import isolation
from squicx_experiments.benchmarks import judge

# The quickest come first, so that the rest can be cut off early.
PEERS = ("glassoFast", "huge", "glasso", "skggm", "gglasso", "sklearn", "skglm")
TOLERANCES = (1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8)

_SCRIPTS = Path(__file__).parent / "peer_scripts"
_WITHOUT_TOLERANCE = ("huge",)
# Every peer holds S, its estimate and that estimate's inverse in full.
_BYTES_PER_ENTRY = 3 * 8


class Peer(NamedTuple):
    name: str
    version: str
    command: tuple[str, ...]


def find_peers(
    pythons: Sequence[str] = (),
    rscripts: Sequence[str] = (),
    script: str = "solve",
    names: Sequence[str] = PEERS,
) -> dict[str, Peer]:
    """The installed peers: in the named programs first, then in this Python and the usual R."""
    for program in (*pythons, *rscripts):
        if not shutil.which(user_path(program)):
            raise InputError(
                f"There is no program {program}. Give the path of a Python or Rscript."
            )
    usual_r = ["Rscript"] if shutil.which("Rscript") else []
    found: dict[str, Peer] = {}
    for programs, file in (
        ([*pythons, sys.executable], f"{script}.py"),
        ([*rscripts, *usual_r], f"{script}.R"),
    ):
        for program in programs if (_SCRIPTS / file).exists() else ():
            command = (str(user_path(program)), str(_SCRIPTS / file))
            listing = subprocess.run([*command, "list"], capture_output=True, text=True)
            if listing.returncode:
                raise InputError(f"{program} cannot run {file}: {listing.stderr.strip()[-200:]}")
            for words in map(str.split, listing.stdout.splitlines()):
                if words[:1] == ["peer"]:
                    found.setdefault(words[1], Peer(words[1], words[2], command))
    return {name: found[name] for name in names if name in found}


def run_peer(
    peer: Peer,
    samples: Array,
    alpha: float,
    add: Callable[..., None],
    *,
    target: float = 1e-3,
    tolerances: Sequence[float] = TOLERANCES,
    max_seconds: float | None = None,
    max_memory: float | str | None = None,
    threads: int | None = None,
) -> None:
    """Tighten the peer's tolerance until `kkt <= target`, and `add(**row)` each attempt.

    The samples must be centred, and the diagonal is penalised. The limits are for each attempt.
    A row's `status` is "ok" at the target, "inexact" short of it, or as `isolation.watch` gives.
    """
    n, p = samples.shape
    if (need := _BYTES_PER_ENTRY * p**2) > isolation.memory_limit(max_memory):
        add(status="max_memory", detail=f"not run: it needs at least {format_size(need)}")
        return
    has_tolerance = peer.name not in _WITHOUT_TOLERANCE
    waiting = list(tolerances if has_tolerance else tolerances[:1])

    def judge_answer() -> bool:
        if answer.exists():
            row = _judged(answer, samples, alpha)
            is_enough, tolerance = row["kkt"] <= target, waiting.pop(0)
            setting = tolerance if has_tolerance else None
            add(setting=setting, status="ok" if is_enough else "inexact", **row)
            if is_enough:
                waiting.clear()
            if waiting:
                answer.unlink()
        return not waiting

    with tempfile.TemporaryDirectory(prefix="squicx-") as folder:
        samples_file, answer = Path(folder, "samples"), Path(folder, "answer")
        np.ascontiguousarray(samples.T, float).tofile(samples_file)
        words = map(str, (peer.name, samples_file, answer, n, p, float(alpha), *waiting))
        ending = isolation.watch(
            [*peer.command, *words],
            max_seconds=max_seconds,
            max_memory=max_memory,
            threads=threads,
            is_finished=judge_answer,
        )
    if waiting:
        add(setting=waiting[0] if has_tolerance else None, **ending)


def _judged(answer: Path, samples: Array, alpha: float) -> dict[str, Any]:
    numbers, p = np.fromfile(answer), samples.shape[1]
    places, values = numbers[2:].reshape(2, -1)
    matrix = sp.csr_array((values, np.divmod(places.astype(np.int64), p)), shape=(p, p))
    # Most peers leave the two triangles slightly different.
    precision = (matrix + matrix.T) / 2
    return {
        "seconds": float(numbers[0]),
        "covariance_seconds": float(numbers[1]),
        "kkt": judge.kkt(samples, precision, alpha),
        "edges": sp.triu(precision, 1).nnz,
    }
