"""Setting up Hydra's launchers and sweepers.

A launcher would have Hydra compose each job again in its worker. Ours are checked by then, so it
gets a ticket with the job's number instead.
"""

from typing import Any, cast

from hydra._internal.callbacks import Callbacks
from hydra.conf import HydraConf
from hydra.core.plugins import Plugins
from hydra.core.utils import setup_globals
from hydra.errors import HydraException
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf

from squicx.errors import InputError

# Of Hydra's node, what running a job reads.
_OF_A_JOB = ("job", "runtime", "overrides", "sweep", "job_logging", "hydra_logging", "verbose")


def instantiated(kind: str, config: DictConfig, task: Any) -> Any:
    """The "launcher" or the "sweeper" that the config names."""
    setup_globals()
    context = HydraContext(config_loader=cast(Any, _Tickets()), callbacks=Callbacks())
    try:
        make = getattr(Plugins.instance(), f"instantiate_{kind}")
        return make(hydra_context=context, task_function=task, config=config)
    except (HydraException, ImportError, RuntimeError, ValueError) as error:
        raise refusal(kind, error) from error


def refusal(kind: str, error: BaseException) -> InputError:
    if isinstance(error, InputError):
        return error
    cause = " ".join(str(error).split())[:600] or repr(error)
    return InputError(f"hydra/{kind} cannot go on with these settings: {cause}")


def ticket(number: int, slot: int) -> list[str]:
    return [f"job={number}", f"slot={slot}"]


class _Tickets:
    """The part of Hydra's `ConfigLoader` that plugins call."""

    def load_sweep_config(
        self, master_config: DictConfig, sweep_overrides: list[str]
    ) -> DictConfig:
        # Hydra insists on its own class here.
        own = OmegaConf.masked_copy(master_config.hydra, [*_OF_A_JOB, "output_subdir"])
        node = OmegaConf.merge(OmegaConf.structured(HydraConf), own)
        pairs = (word.partition("=") for word in sweep_overrides)
        numbers = {key: int(text) for key, _, text in pairs if key in ("job", "slot")}
        return OmegaConf.create({**numbers, "hydra": node})
