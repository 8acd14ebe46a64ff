"""`jcsmc train`."""

import os
import re
import shlex
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jcsmc_cli import options as opt
from jcsmc_cli import user_code
from jcsmc_cli.channel_flags import with_channel_flags
from jcsmc_cli.policies import policy_groups

if TYPE_CHECKING:
    from agents import TrainConfig

_PRESET = "ppo-partial"


def _short_for(key: str, more: str = "") -> Any:
    return typer.Option(help=f"Short for --set {key}=VALUE. {more}".strip(), show_default="the config's")


@with_channel_flags
def train(
    config: Annotated[str | None, typer.Argument(help="A preset or a config file.", show_default=_PRESET)] = None,
    out: Annotated[Path | None, typer.Option(help="The run folder.", show_default="a new one under runs/")] = None,
    overrides: opt.Overrides = None,
    scenario: opt.ScenarioName = None,
    family: opt.FamilyName = None,
    steps: Annotated[str | None, _short_for("total_steps", "With --resume, more steps extend the run.")] = None,
    seed: Annotated[int | None, _short_for("seed")] = None,
    seeds: Annotated[
        str | None, typer.Option(metavar="0,1,2", help="Train these seeds in parallel.", show_default="one seed")
    ] = None,
    algorithm: Annotated[str | None, _short_for("algorithm", "Yours is my_file.py:Class.")] = None,
    policy: Annotated[str | None, _short_for("policy", "mlp, shared or my_file.py:Class.")] = None,
    reward: user_code.Reward = None,
    power_control: opt.PowerControl = None,
    extension: user_code.Extensions = None,
    channels: Any = None,
    code: user_code.CodeFiles = None,
    eval_policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[LABEL=]POLICY", help="Draw this beside the agent, such as my_file.py:fn. May be repeated."
        ),
    ] = None,
    resume: Annotated[
        Path | None, typer.Option(metavar="RUN", help="Continue this run to its total.", show_default="a new run")
    ] = None,
    overwrite: opt.Overwrite = False,
    workers: opt.Workers = None,
    scheduler: opt.Scheduler = None,
) -> None:
    """Train an agent with Stable-Baselines3. `jcsmc list training` shows the presets."""
    import agents
    from agents.storage.user_code import supplied
    from jcsmc_gym.config.reader import fold_keys, parse_overrides

    offered = user_code.offered(code)
    common: dict[str, Any] = opt.running(workers, scheduler) | {"code": offered}
    common["eval_policies"] = policy_groups(eval_policy or [], offered)
    short = {
        "scenario": scenario,
        "family": family or (scenario and "none"),  # as in evaluate, a scenario alone takes a family's place
        "seed": seed,
        "algorithm": user_code.loaded("--algorithm", algorithm),
        "policy": user_code.loaded("--policy", policy),
        "env.reward": user_code.loaded("--reward", reward),
        "env.power_control": power_control,
        "env.extensions": user_code.extensions_of(extension),
        "channels": "none" if channels == "drawn" else channels,
    }
    if resume is not None:
        if overwrite or overrides or any(given is not None for given in (config, out, seeds, *short.values())):
            opt.refuse("--resume continues a run with its own settings; expected no others but --steps and --code")
        common["total_steps"] = steps
        folder, work = resume, partial(agents.resume, resume, **common)
        typer.echo(f"Continuing {folder}")
    else:
        if seed is not None and seeds is not None:
            opt.refuse("expected either --seed or --seeds")
        changes = [
            *user_code.loaded_within(parse_overrides(overrides or [])).items(),
            *((key, value) for key, value in (short | {"total_steps": steps}).items() if value is not None),
        ]
        settings = supplied(agents.TrainConfig.load(config or _PRESET, **fold_keys(changes)), config, offered)
        seed_list = None if seeds is None else opt.list_of("--seeds", seeds)
        folder = out or Path("runs") / f"{Path(config or _PRESET).stem}-{time.strftime('%Y%m%d-%H%M%S')}"
        work = partial(agents.train, settings, folder, seeds=seed_list, overwrite=overwrite, **common)
        typer.echo(f"Training {_described(settings, seed_list)}, into {folder}")
    try:
        work()
    except KeyboardInterrupt:
        typer.echo(f"Stopped. Continue with: jcsmc train --resume {_quoted(folder)}{_code_flags(folder)}", err=True)
        raise typer.Exit(130) from None
    typer.echo(f"Saved in {folder}\nCurves:  tensorboard --logdir {_quoted(folder)}")
    typer.echo(f"Compare: jcsmc evaluate {_quoted(folder)} {_rivals(folder)}{_code_flags(folder)}")


def _described(config: "TrainConfig", seeds: list[int] | None) -> str:
    from baselines.evaluation.results.caption import scenario_text

    where = scenario_text(config.scenario) if config.family is None else f"the family {config.family}"
    action = f"{config.offloading_only} tiers" if config.offloading_only else f"{config.env.beam} beam"
    facts = [f"{config.env.env_id}", action, f"{config.env.observation} observation", f"{config.policy} policy"]
    facts += ["power control"] * config.env.power_control + [ref.label for ref in config.env.extensions]
    facts += [f"reward {config.env.reward}"] * bool(config.env.reward)
    facts += [f"channels {getattr(config.channels, 'path', config.channels)}"] * bool(config.channels)
    seed = f"seed {config.seed}" if seeds is None else f"seeds {', '.join(map(str, seeds))}"
    return f"{config.algorithm_name} on {where} ({', '.join(facts)}) for {config.total_steps:,} steps with {seed}"


def _rivals(folder: Path) -> str:
    from agents.storage.run_folder import runs_in

    has_tasks = runs_in(folder)[0].read()[0].env.tasks
    return "priced max-weight edf" if has_tasks else "heuristic structured-search"


def _code_flags(folder: Path) -> str:
    """What the next command needs to find the run's code."""
    from agents.storage.run_folder import runs_in
    from agents.storage.user_code import code_in
    from jcsmc_gym import InputError

    try:
        names = [each.name for each in code_in(runs_in(folder)[0].read()[0])]
    except InputError:  # it was stopped before it began
        return ""
    typed = [re.sub(r"^[\w.-]+=|:[\w.]+(:\w+=.*)?$", "", argument) for argument in sys.argv[1:]]
    paths = {Path(each).name: each for each in typed}  # a run keeps no folder
    files = dict.fromkeys(name.rpartition(":")[0] for name in names)
    return "".join(f" --code {_shell(paths.get(file, file))}" for file in files)


def _quoted(path: Path) -> str:
    """As a shell argument that no built-in name can be mistaken for."""
    return _shell(str(path) if len(path.parts) > 1 else f"./{path}")


def _shell(text: str) -> str:
    return subprocess.list2cmdline([text]) if os.name == "nt" else shlex.quote(text)
