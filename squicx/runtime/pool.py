"""Tasks that take turns, so that a call which each of them makes can go as one."""

import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

from squicx.runtime.run import is_thread_refusal

Item = TypeVar("Item")
Result = TypeVar("Result")

_member = threading.local()


class _Request(NamedTuple):
    kind: Hashable
    for_all: Callable[[list[Any]], list[Any]]
    item: Any
    answer: Future


def pooled(kind: Hashable, for_all: Callable[[list[Item]], list[Result]], item: Item) -> Result:
    """`for_all([item])[0]`. Within `in_turns`, one call serves all that wait with this `kind`."""
    if (turn_ends := getattr(_member, "turn_ends", None)) is None:
        return for_all([item])[0]
    turn_ends.put(request := _Request(kind, for_all, item, Future()))
    return request.answer.result()


def in_turns(tasks: Sequence[Callable[[], Result]]) -> list[Result]:
    """Each task has a thread to wait on, but only one runs at a time, and in a fixed order."""
    if len(tasks) == 1:
        return [tasks[0]()]
    turn_ends: SimpleQueue[_Request | None] = SimpleQueue()
    outcomes: list[Future[Result]] = [Future() for _ in tasks]
    waiting: list[_Request] = []

    def work(task: Callable[[], Result], outcome: Future[Result]) -> None:
        _member.turn_ends = turn_ends
        _settle(outcome, task)
        turn_ends.put(None)

    def end_turn() -> None:
        if (request := turn_ends.get()) is not None:
            waiting.append(request)

    for task, outcome in zip(tasks, outcomes, strict=True):
        try:
            threading.Thread(target=work, args=(task, outcome), daemon=True).start()
        except RuntimeError as error:
            if not is_thread_refusal(error):
                raise
            _settle(outcome, task)
        else:
            end_turn()
    while waiting:
        alike = defaultdict(list)
        for request in waiting:
            alike[request.kind].append(request)
        waiting.clear()
        for requests in alike.values():
            answers: Future[list[Any]] = Future()
            _settle(answers, requests[0].for_all, [request.item for request in requests])
            for number, request in enumerate(requests):
                if (error_of_all := answers.exception()) is None:
                    request.answer.set_result(answers.result()[number])
                else:
                    request.answer.set_exception(error_of_all)
                end_turn()
    return [outcome.result() for outcome in outcomes]


def _settle(future: Future[Result], work: Callable[..., Result], *arguments: Any) -> None:
    try:
        future.set_result(work(*arguments))
    except BaseException as error:
        future.set_exception(error)
