"""`jcsmc train`."""

import shlex
import time
from pathlib import Path
from typing import Annotated, Any

import typer

from jcsmc_cli import options as opt
from jcsmc_cli.channel_flags import with_channel_flags
from jcsmc_cli.policies import entrants_of


@with_channel_flags
def train(
    config: Annotated[str | None, typer.Argument(help="A preset such as ppo-partial, or a config file.")] = None,
    out: Annotated[Path | None, typer.Option(help="The run folder. By default, a new one under runs/.")] = None,
    overrides: opt.Overrides = None,
    scenario: opt.ScenarioName = None,
    family: opt.FamilyName = None,
    steps: Annotated[str | None, typer.Option(help="Short for --set total_steps=STEPS.")] = None,
    seed: Annotated[int | None, typer.Option(help="Short for --set seed=SEED.")] = None,
    seeds: Annotated[str | None, typer.Option(metavar="0,1,2", help="Train these seeds in parallel.")] = None,
    channels: Any = None,
    eval_policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[LABEL=]POLICY", help="Draw this beside the agent, such as my_file.py:fn. May be repeated."
        ),
    ] = None,
    resume: Annotated[Path | None, typer.Option(metavar="RUN", help="Continue this run to its total.")] = None,
    overwrite: opt.Overwrite = False,
    workers: opt.Workers = None,
    scheduler: opt.Scheduler = None,
) -> None:
    """Train a PPO, SAC, TD3 or A2C agent."""
    import agents
    from jcsmc_gym.config.reader import fold_keys, parse_overrides

    pool: dict[str, Any] = {"workers": workers, "scheduler": scheduler, "progress": True}
    pool["eval_policies"] = entrants_of(eval_policy) if eval_policy else ()
    if resume is not None:
        if overwrite or any(
            given is not None
            for given in (config, out, overrides or None, scenario, family, steps, seed, seeds, channels)
        ):
            opt.refuse("--resume continues a run with its own settings; expected no others")
        folder, work = resume, lambda: agents.resume(resume, **pool)
    else:
        if seed is not None and seeds is not None:
            opt.refuse("expected either --seed or --seeds")
        short = {
            "scenario": scenario,
            "family": family,
            "total_steps": steps,
            "seed": seed,
            "channels": "none" if channels == "drawn" else channels,
        }
        changes = [
            *parse_overrides(overrides or []).items(),
            *((key, value) for key, value in short.items() if value is not None),
        ]
        settings = agents.TrainConfig.load(config or "ppo-partial", **fold_keys(changes))
        seed_list = None if seeds is None else opt.list_of("--seeds", seeds)
        folder = out or Path("runs") / f"{Path(config or 'ppo-partial').stem}-{time.strftime('%Y%m%d-%H%M%S')}"
        work = lambda: agents.train(settings, folder, seeds=seed_list, overwrite=overwrite, **pool)  # noqa: E731
    try:
        work()
    except KeyboardInterrupt:
        typer.echo(f"Stopped. Continue with: jcsmc train --resume {_quoted(folder)}", err=True)
        raise typer.Exit(130) from None
    typer.echo(f"Saved in {folder}")
    typer.echo(
        f"Curves:  tensorboard --logdir {_quoted(folder)}\nCompare: jcsmc evaluate {_quoted(folder)} heuristic optimum"
    )


def _quoted(path: Path) -> str:
    """As a shell argument that no built-in name can be mistaken for."""
    return shlex.quote(str(path) if len(path.parts) > 1 else f"./{path}")
