"""One large component on several MPI ranks: the first leads, and all share each survey.

Only the leader runs the solver, so ranks that round differently cannot fall out of step.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

from squicx.methods.glasso.component import Component
from squicx.runtime.run import Stopped

Result = TypeVar("Result")


class _Done(NamedTuple):
    result: Any


def with_crew(component: Component, work: Callable[[Component], Result]) -> Result:
    """All ranks call it with a component whose S each can read alone, and get the result."""
    run = component.run

    def announce(message: Any) -> Any:
        return run.team.gather(message)[0]

    component.crew = announce
    with run.alone():
        if run.team.rank == 0:
            result = work(component)
            announce(_Done(result))
            return result
        while not isinstance(message := announce(None), _Done):
            with suppress(Stopped):  # The leader meets the same stop, and decides what follows.
                message.take_part(component)
        return message.result
