"""Under MPI a search runs on the first rank, and every rank gets its result."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar, cast

from squicx.errors import InputError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def on_first_rank(search: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @wraps(search)
    def call(*args: Arguments.args, **options: Arguments.kwargs) -> Result:
        if (comm := options.pop("comm", None)) is None:
            return search(*args, **options)
        from squicx.distributed import Slice, Team

        team = comm if isinstance(comm, Team) else Team(comm)
        with team.together():
            if isinstance(args[0] if args else options.get("data"), Slice):
                raise InputError(
                    f"{search.__name__} runs on the first rank, which needs all the variables. "
                    "Pass the whole data there, or fit the slices at a given alpha."
                )
            result = search(*args, **options) if team.rank == 0 else None
            return cast(Result, team.gather(result)[0])

    return call
