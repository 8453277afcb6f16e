"""What --help and --cfg print. Both are made from the configs themselves."""

import dataclasses
import json
import textwrap
from importlib.resources import files
from typing import Any

from squicx import registry
from squicx.cli.arguments import Arguments
from squicx.errors import InputError

_USAGE = """\
squicx finds the network of direct dependence in a table of samples.

  squicx genes.csv                          choose a penalty above the noise, and fit
  squicx genes.csv alpha=0.6 out=results    fit with this penalty
  squicx genes.csv fdr=0.05                 keep the edges that pass a test
  squicx dataset=sachs bootstrap=100        a shipped example, with each edge's stability
  squicx trial.csv dataset.labels=arm compare=1000
                                            test whether two groups have the same network
  squicx +experiment=clusters solver=scalar an experiment, with one thing changed
  squicx -m genes.csv alpha=0.5,0.6,0.7     several runs, and one table of them
  squicx -m dataset=chain alpha=0.3,0.5 seed=0,1,2 hydra/launcher=joblib
                                            in parallel, with means over the seeds
  squicx compile                            compile every kernel now, for a container or cluster

Options
  -m, --multirun      run every combination of the values that commas separate
  --cfg job           print every setting of this run and stop; use it to see the
                      keys under dataset., solver. and backend., and those of a study
  --config-dir DIR    also look for configs in DIR
  --config-path DIR   replay the run whose results are in DIR, or use a config of your own
  --config-name NAME  that config's name, if it is not config
  --compile           the same as compile, even beside a file of that name
  --version, --help

~key removes what a config has set. hydra.mode, hydra.sweeper.params, hydra/launcher and
hydra/sweeper work as in Hydra.

Exit status: 0 done; 2 bad input or settings; 3 not converged, with the results written.
"""
_GROUPS = ("dataset", "solver", "backend", "tolerance", "experiment")


def help_text(arguments: Arguments) -> str:
    configs = files("squicx_conf")
    defaults = (configs / "config.yaml").read_text(encoding="utf-8")
    parts = [_USAGE, "Settings, written as key=value, with their defaults"]
    parts.append(textwrap.indent(defaults[defaults.index("\n#") :], "  "))
    for group in _GROUPS:
        parts.append(f"{'+' if group == 'experiment' else ''}{group}=")
        for file in sorted((configs / group).iterdir(), key=lambda file: file.name):
            if file.name.endswith(".yaml"):
                name = file.name.removesuffix(".yaml")
                parts.append(f"  {name:<20} {_first_comment(file.read_text(encoding='utf-8'))}")
        others = (
            name
            for name in registry.names(group)
            if not (configs / group / f"{name}.yaml").is_file()
        )
        parts += [*(f"  {name}" for name in others), ""]
    if arguments.settings or arguments.files or arguments.removed:
        parts += ["The settings of this run\n", settings_text(arguments)]
    return "\n".join(parts).rstrip()


def _first_comment(text: str) -> str:
    comments = (line[1:].strip() for line in text.splitlines() if line.startswith("#"))
    return next((comment for comment in comments if not comment.startswith("@")), "")


def settings_text(arguments: Arguments) -> str:
    from squicx.cli.jobs import described, plan

    if arguments.flags.get("cfg", "job") not in ("job", "all"):
        raise InputError("--cfg takes the word job, as in: squicx --cfg job dataset=khan")
    return "---\n".join(as_yaml(described(job)) for job in plan(arguments)[0]).rstrip()


def as_yaml(settings: dict[str, Any]) -> str:
    import yaml

    plain = json.loads(json.dumps(settings, default=_plain))
    return yaml.safe_dump(plain, sort_keys=False, allow_unicode=True)


def _plain(value: Any) -> Any:
    is_object = dataclasses.is_dataclass(value) and not isinstance(value, type)
    return dataclasses.asdict(value) if is_object else str(value)
