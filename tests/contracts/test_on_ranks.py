"""Two ranks with two threads each give the serial answer, for every method and correlation."""

import pytest

import squicx
from judges import true_kkt
from rank_programs import crewed, crewed_cases, joint_cases, threaded_cases


def check_crews(by_rank):
    """The ranks share the panels of one component, and none is judged twice."""
    for name, (expected, panels) in crewed(None).items():
        answers, shares = zip(*(found[name] for found in by_rank), strict=True)
        assert sum(shares) == panels and min(shares) >= panels // 3 > 0, name
        for answer in answers:
            if name == "certify":
                assert answer == pytest.approx(expected, rel=1e-9) and answer > 0.01
            else:
                assert answer.converged and answer.certificate == "exact"
                assert abs(answer.precision - expected.precision).max() < 1e-3
                assert true_kkt(crewed_cases()[name].args[0], answer) == pytest.approx(answer.kkt)


def test_two_ranks_of_two_threads_give_the_serial_answer(on_ranks):
    serial = {name: call() for name, call in threaded_cases().items()}
    results = on_ranks(2, "threaded")
    check_crews([found.pop("crewed") for found in results])
    joint = {name: call() for name, call in joint_cases().items()}
    for found in results:
        for name, fit in found.pop("joint").items():
            assert not isinstance(fit, Exception), (name, fit)
            assert fit.converged and fit.n_edges == joint[name].n_edges > 0, name
            assert fit.objective == pytest.approx(joint[name].objective, rel=1e-9), name
        assert "needs the thread" in str(found.pop("second thread"))
        assert found.keys() == serial.keys()
        for name, fit in found.items():
            assert not isinstance(fit, Exception), (name, fit)
            assert fit.converged and fit.ranks == 2, name
            assert abs(fit.precision - serial[name].precision).max() < 1e-4, name


@pytest.mark.parametrize("more", ["method=glasso", "method=concord"])
def test_the_command_at_a_size_where_s_is_held_whole(mpiexec, tmp_path, more):
    words = ["dataset=chain", "dataset.p=350", "alpha=0.3", "threads=2", more, f"out={tmp_path}"]
    job = mpiexec(2, "-m", "squicx", *words)
    assert job.returncode == 0, job.stderr
    fit, samples = squicx.load(tmp_path), squicx.datasets.chain(350, 100).samples
    assert true_kkt(samples, fit) <= 1e-4
