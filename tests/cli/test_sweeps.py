"""Sweeps in one process: from a config, with skipped jobs, resumed, and what they end with."""

import shlex
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import squicx
from optimality import chain_samples
from squicx.cli import main, objective
from squicx.cli.arguments import split
from squicx.cli.jobs import Plan
from squicx.cli.kernel_clock import KernelClock, kernel_clock
from sweeps import GATED, calls, contents, seeds_since, summary, table, timeless

pytestmark = pytest.mark.usefixtures("sweep_folder", "no_figure")

EXPERIMENT = """# @package _global_
defaults:
  - override /dataset: chain
alpha: 0.4
tol: 1.0e-5
dataset: {p: 12}
hydra:
  mode: MULTIRUN
  sweep: {dir: "of-${alpha}"}
  sweeper:
    params:
      dataset.n: 40,80
      seed: range(3)
sizes:
  smoke: {hydra: {sweeper: {params: {dataset.n: 30}}}}
"""
MINE = ["+experiment=mine", "--config-dir", "conf"]


def save_experiment(text=EXPERIMENT):
    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment/mine.yaml").write_text(text)


def test_a_sweep_in_a_config_ends_with_means_and_commands_that_keep_it():
    save_experiment()
    assert main(MINE) == 0
    rows, means = table("of-0.4"), table("of-0.4", "aggregate.csv")
    assert rows.seed.tolist() == [0, 1, 2] * 2 and not rows.parallel.any()
    assert means["dataset.n"].tolist() == [40, 80] and means.runs.tolist() == [3, 3]
    for name in ("f1", "kl", "mcc", "frobenius", "spectral", "edges", "seconds", "compile_seconds"):
        assert np.allclose(means[f"{name}_mean"], rows.groupby("n")[name].mean())
        assert np.allclose(means[f"{name}_se"], rows.groupby("n")[name].sem())
    truth = squicx.datasets.chain(12, 80, seed=2).precision
    assert rows.kl[5] == pytest.approx(squicx.datasets.errors(squicx.load("of-0.4/5"), truth).kl)
    page = Path("of-0.4/report.html").read_text("utf-8")
    assert 'href="5/report.html"' in page and "p = 12 variables (chain)" in page
    assert 'href="../report.html"' in Path("of-0.4/5/report.html").read_text("utf-8")

    before = contents("of-0.4")
    again = Plan(split(shlex.split(summary("of-0.4")["command"])[3:]))
    assert len(again.jobs) == 6 and again.config.out is None
    assert main(shlex.split(summary("of-0.4/5")["command"])[3:]) == 0
    (single,) = Path("outputs").iterdir()
    assert summary(single)["f1"] == rows.f1[5] and contents("of-0.4") == before
    assert "../report.html" not in (single / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("words", "swept"),
    [
        ("size=smoke", {"seed": 3}),
        ("seed=7 alpha=0.1,0.2", {"dataset.n": 2, "alpha": 2}),
        ("~seed", {"dataset.n": 2}),
        (
            "~hydra.sweeper.params.dataset.n +hydra.sweeper.params.tol='1e-2,1e-3'",
            {"seed": 3, "tol": 2},
        ),
        ("hydra.sweeper.params={seed:'4,5'}", {"dataset.n": 2, "seed": 2}),
        ("hydra.mode=RUN", {}),
    ],
)
def test_the_command_line_and_the_size_change_a_configs_sweep(words, swept):
    save_experiment()
    plan = Plan(split([*MINE, *words.split()]))
    assert {key: len(values) for key, values in plan.grid.items()} == swept
    assert len(plan.jobs) == np.prod([*swept.values()])


def test_a_primary_config_sweeps_over_files_and_criteria():
    for name in ("a é", "b"):
        pd.DataFrame(chain_samples(60, 5), columns=[*"vwxyz"]).to_csv(f"{name}.csv", index=False)
    Path("mine.yaml").write_text(
        "defaults: [{override hydra/launcher: joblib}, _self_]\n"
        "hydra: {mode: MULTIRUN, launcher: {n_jobs: 1}, job: {chdir: false}, output_subdir: null,\n"
        "  sweeper: {params: {dataset.path: 'a é.csv,absent.csv', select: 'ebic,auto'}}}",
        "utf-8",
    )
    assert main(["--config-path", "mine.yaml", "out=out"]) == 2
    assert table().status.tolist() == ["converged"] * 2 + ["refused"] * 2
    assert table(name="aggregate.csv").runs.tolist() == [1, 1, 0, 0]
    assert "a é.csv" in Path("out/report.html").read_text("utf-8")


@pytest.mark.parametrize("words", ["-m seed=0,1 hydra.sweep.dir", "hydra.run.dir"])
def test_hydras_folders_are_expanded_and_never_overwritten(words):
    plan = Plan(split([*GATED, *(words + "=s/${alpha}-${now:%Y}").split()]))
    assert plan.folder.as_posix().endswith(time.strftime("s/0.3-%Y"))
    command = plan.command if plan.sweep else plan.jobs[0].command
    assert Plan(split(shlex.split(command)[3:])).config.out is None


def test_a_key_is_removed():
    def config(*words):
        return Plan(split(["+experiment=clusters", *words])).config

    assert (config("~alpha").alpha, config("~alpha=0.12").select) == (None, "auto")
    assert config("~solver").solver == {"name": "auto"} and config().solver["name"] == "block"
    assert (
        "n" not in config("~dataset.n").dataset
        and not config("~penalize_diagonal").penalize_diagonal
    )
    assert "~alpha" in Plan(split(["+experiment=clusters", "~alpha"])).jobs[0].command


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("hydra.job.chdir=true", "hydra.job.chdir cannot be honoured"),
        ("hydra.verbose=true", "hydra.verbose cannot be honoured"),
        ("-m hydra.sweep.subdir=x", "hydra.sweep.subdir cannot be honoured"),
        ("hydra/job_logging=stdout", "hydra/job_logging cannot be honoured"),
        ("hydra.mode=many", "hydra.mode"),
        ("-m hydra.launcher.n_jobs=2", "no setting hydra.launcher.n_jobs"),
        ("-m hydra/launcher=jobib", "Did you mean joblib?"),
        ("-m hydra/launcher=joblib hydra.launcher.n_jobs=1,2", "takes one value"),
        ("-m hydra/launcher=joblib hydra.launcher.backend=threading", "hydra.launcher.backend"),
        ("-m hydra/launcher=submitit_slurm hydra.launcher.nodes=2", "nodes must be 1"),
        ("-m hydra/sweeper=optuna", "objective=f1"),
        ("-m hydra/sweeper=optuna objective=f1 alpha=interval(-1,1)", "0 or more"),
        ("-m hydra/sweeper=optuna objective=f1 hydra.sweeper.direction=up", "minimize or maximize"),
        ("-m hydra/sweeper=optuna objective=edge", "Did you mean edges?"),
        ("-m seed=0,1 objective=selection.noise", "Did you mean selection.noise_edges?"),
        ("-m dataset=file dataset.path=a.csv objective=f1", "needs the true graph"),
        ("-m alpha=interval(0,1)", "hydra/sweeper=optuna"),
        ("-m seed=range(a)", "cannot be read"),
        ("-m seed=0,1 resume=true", "out=FOLDER"),
        ("resume=true out=out", "checkpoint"),
        ("objective=f1", "for a sweep"),
        ("~alpah", "Did you mean alpha?"),
        ("~seed=3", "but seed is 0"),
        ("-m seed=0,1 alpah=1", "Did you mean alpha?"),
        ("-m select=ebic,bic", "select must be one of"),
        ("-m correlation=pearson,peerson", "peerson"),
        ("-m seed=0,1 method=concord solver=block", "not for method=concord"),
    ],
)
def test_refusals_name_their_cause_and_leave_nothing(words, message, capsys):
    assert main(["dataset=chain", *words.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert [path.name for path in Path().iterdir()] == ["sweep_parts.py"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("hydra: {callbacks: {a: {_target_: b}}}", "hydra.callbacks.a._target_ cannot be honoured"),
        ("hydra: {job_logging: {root: {level: DEBUG}}}", "hydra.job_logging.root.level cannot"),
        ("hydra: {mode: MULTIRUN, sweeper: {params: {seed: [0, 1]}}}", "without brackets"),
    ],
)
def test_a_configs_hydra_keys_are_refused_by_name(text, message, capsys):
    save_experiment(f"# @package _global_\n{text}")
    assert main(MINE) == 2
    assert message in capsys.readouterr().err


def test_a_sweep_that_is_not_switched_on_says_so():
    with pytest.warns(squicx.DataWarning, match="add -m"):
        assert len(Plan(split(["hydra.sweeper.params.seed=0,1"])).jobs) == 1


def test_a_combination_that_makes_no_sense_is_skipped():
    words = ["method=glasso,concord", "solver=block,column", "solver.admit=4"]
    assert main(["-m", *GATED, *words, "out=out"]) == 0
    rows = table()
    assert rows.status.tolist() == ["converged", "skipped", "skipped", "skipped"]
    assert "solver.admit" in rows.detail[1] and "not for method=concord" in rows.detail[2]
    assert table(name="aggregate.csv").runs.tolist() == [1, 0, 0, 0]
    assert summary()["status"] == "done" and len(calls()) == 1


def test_a_resume_runs_only_what_is_not_finished(capsys):
    words = ["-m", *GATED, "seed=range(5)", "checkpoint=c"]
    assert main([*words[:-1], "out=whole"]) == 0
    for name in ("refuse-1", "fail-2", "signal-4"):
        Path(name).touch()
    assert main([*words, "out=out", "resume=true"]) == 1
    assert table().status.tolist() == ["converged", "refused", "failed", "converged", "interrupted"]
    assert "ZeroDivisionError" in capsys.readouterr().err
    for name in ("refuse-1", "fail-2", "signal-4"):
        Path(name).unlink()
    count = len(calls())
    assert main([*words, "out=out", "resume=true"]) == 0
    assert seeds_since(count) == [1, 2, 4]
    for name in ("results.csv", "aggregate.csv"):
        pd.testing.assert_frame_equal(timeless(name=name), timeless("whole", name))
    assert sorted(path.name for path in Path("c").iterdir()) == [*"01234"]
    assert (
        not {"out", "resume", "checkpoint"}
        & split(shlex.split(summary()["command"])[3:]).settings.keys()
    )
    assert main(["--config-path", "out/4", "out=replayed"]) == 0

    # A rerun that is interrupted keeps the rows that it has not reached.
    Path("signal-1").touch()
    assert main([*words, "out=out"]) == 3
    pd.testing.assert_frame_equal(timeless(), timeless("whole"))


def test_a_resume_with_other_settings_or_data_is_refused(capsys):
    np.save("X.npy", chain_samples(50, 5))
    words = ["-m", "X.npy", "alpha=0.2,0.3", "out=out"]
    assert main(words) == 0
    before = contents()
    for change, message in {
        "tol=1e-6": "tol was 0.0001 and is now 1e-06",
        "alpha=0.2,0.3,0.4": "alpha was 0.2,0.3 and is now 0.2,0.3,0.4",
        "seed=0,1": "seed was not swept",
    }.items():
        assert main([*words, change, "resume=true"]) == 2
        assert message in capsys.readouterr().err
    np.save("X.npy", chain_samples(51, 5))
    assert main([*words, "resume=true"]) == 2
    assert "dataset.path has changed" in capsys.readouterr().err
    assert main([*words[:-1], "out=out/0", "resume=true"]) == 2
    assert contents() == before


def test_a_resume_is_of_the_last_sweep_in_the_folder():
    words = ["-m", *GATED, "seed=0,1,2", "out=out"]
    assert main(words) == 0
    Path("signal-1").touch()
    assert main([*words, "tol=1e-8"]) == 3
    Path("signal-1").unlink()
    assert main([*words, "resume=true"]) == 2
    count = len(calls())
    assert main([*words, "tol=1e-8", "resume=true"]) == 0
    assert seeds_since(count) == [1, 2] and (table().kkt <= 1e-8).all()


def test_a_sweep_of_studies_averages_like_rows_and_resumes(monkeypatch):
    monkeypatch.delattr("squicx_experiments.benchmarks.tolerance_cost.draw")
    words = [
        "-m",
        "+experiment=tolerance_cost",
        "size=smoke",
        "dataset.p=20",
        "seed=0,1",
        "out=out",
    ]
    assert main(words) == 0
    rows, means = table(), table(name="aggregate.csv")
    assert means.tol.tolist() == [1e-2, 1e-6] and means.runs.tolist() == [2, 2]
    assert np.allclose(means.kkt_mean, rows.groupby("tol", sort=False).kkt.mean())
    assert 'href="../report.html"' in Path("out/1/report.html").read_text("utf-8")
    first = contents("out/0")
    Path("out/1/.squicx-job.json").unlink()
    assert main([*words, "resume=true"]) == 0
    assert contents("out/0") == first and summary()["resumed"] == 1
    pd.testing.assert_frame_equal(table(), rows)


@pytest.mark.parametrize(("direction", "best"), [("maximize", "idxmax"), ("minimize", "idxmin")])
def test_optuna_goes_its_way_past_skipped_trials_and_resumes(direction, best):
    words = ["-m", GATED[0], "alpha=interval(0.05,0.9)", "method=glasso,concord", "solver=scalar"]
    words += ["hydra/sweeper=optuna", f"hydra.sweeper.direction={direction}", "objective=edges"]
    words += ["hydra.sweeper.sampler.n_startup_trials=3", "out=out"]
    assert main([*words, "hydra.sweeper.n_trials=4"]) == 0
    first, count = table(), len(calls())
    assert main([*words, "hydra.sweeper.n_trials=6", "resume=true"]) == 0
    rows = table()
    pd.testing.assert_frame_equal(rows[:4], first, check_dtype=False)
    assert len(calls()) - count == (rows.status[4:] == "converged").sum()
    assert {*rows.status} == {"converged", "skipped"} and rows.edges.nunique() > 1
    job, found = (
        getattr(rows.edges, best)(),
        yaml.safe_load(Path("out/optimization_results.yaml").read_text()),
    )
    assert summary()["best"]["job"] == job and found["best_value"] == rows.edges[job]
    assert found["best_params"]["alpha"] == pytest.approx(rows.alpha[job])


def test_an_objective_is_any_number_that_some_job_has():
    words = ["-m", GATED[0], "alpha=null,0.3", "bootstrap=2", "objective=noise_edges"]
    assert main([*words, "out=out"]) == 0
    assert summary()["best"]["job"] == 0
    assert main([*words, "out=out", "resume=true", "objective=kl"]) == 0
    assert summary()["resumed"] == 2 and summary()["best"]["objective"] == "kl"
    search = ["hydra/sweeper=optuna", "hydra.sweeper.n_jobs=1", "objective=timings.totl"]
    assert main(["-m", GATED[0], "fdr=0.1,0.2", *search, "out=typo"]) == 2
    assert len(table("typo")) == 1
    other = ["objective=kl", "resume=true", "out=typo"]
    assert main(["-m", GATED[0], "fdr=0.1,0.2", *search, *other]) == 2
    jobs = Plan(split(words)).jobs
    for name in objective.numbers_in(summary("out/0") | summary("typo/0")):
        objective.check(name, jobs)


def test_a_slurm_sweep_is_planned_without_the_nodes_devices():
    words = ["-m", *GATED, "backend=jax", "backend.device=gpu:99", "seed=0,1"]
    slurm = [*words, "hydra/launcher=submitit_slurm"]
    assert Plan(split(slurm)).jobs[1].config.backend["device"] == "gpu:99"
    for wrong in (words, [*slurm, "backend.device=gup"]):
        with pytest.raises(squicx.InputError, match="no device"):
            Plan(split(wrong))


def test_a_search_for_the_penalty_is_scored_along_its_path():
    alphas = [0.6, 0.4, 0.2]
    assert (
        main(
            [
                GATED[0],
                "select=ebic",
                f"selection.alphas={alphas}",
                "selection.extend=false",
                "out=out",
            ]
        )
        == 0
    )
    samples, truth = squicx.datasets.chain(8, 60)
    path = squicx.path(samples, alphas, standardize=True)
    assert summary()["average_precision"] == pytest.approx(
        squicx.datasets.average_precision(path, truth)
    )


def test_compiling_is_not_in_a_jobs_time():
    Path("compiling_solver.py").write_text(
        "import numba, numpy as np\n"
        "@numba.njit\n"
        "def diagonal(S): return np.eye(len(S))\n"
        "def solve(S, penalty, tol): return diagonal(S)\n"
    )
    assert (
        main(["-m", *GATED, "solver._target_=compiling_solver.solve", "seed=0,1", "out=out"]) == 3
    )
    rows = table()
    assert rows.compile_seconds[0] > max(rows.seconds[0], 3 * rows.compile_seconds[1])


def test_the_clock_hears_jax_and_imports_and_counts_overlaps_once(monkeypatch):
    import jax

    with kernel_clock() as clock:
        started = time.time()
        jax.jit(lambda x: x * 1.2345 + 1)(np.ones(3))
    assert 0 < clock.seconds <= time.time() - started
    Path("slow_to_import.py").write_text("import time; time.sleep(0.05)")
    monkeypatch.syspath_prepend(".")
    with kernel_clock(with_imports=True) as clock:
        import slow_to_import  # noqa: F401
    assert clock.seconds >= 0.05
    assert KernelClock([(1, 4), (2, 3), (3, 5), (7, 8)]).seconds == 5
