import threading
from functools import partial

import pytest

from squicx.runtime.pool import in_turns, pooled


def task(calls, number):
    def doubled(items):
        calls.append(items)
        if 13 in items:
            raise LookupError
        return [2 * item for item in items]

    return [pooled(number % 2, doubled, number + step) for step in range(number % 3)]


def test_calls_of_a_kind_are_shared_and_each_task_gets_its_own_answers():
    calls = []
    answers = in_turns([partial(task, calls, number) for number in range(6)])
    assert answers == [[], [2], [4, 6], [], [8], [10, 12]]
    assert calls == [[1, 5], [2, 4], [6], [3]]


def test_a_failed_call_is_raised_and_leaves_no_task_waiting():
    before = set(threading.enumerate())
    with pytest.raises(LookupError):
        in_turns([partial(task, [], number) for number in (1, 2, 13)])
    for thread in set(threading.enumerate()) - before:
        thread.join(10)
        assert not thread.is_alive()


def test_without_threads_the_tasks_call_alone(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    calls = []
    assert in_turns([partial(task, calls, number) for number in (1, 7)]) == [[2], [14]]
    assert calls == [[1], [7]]
