"""`jcsmc benchmark`."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from jcsmc_cli import options as opt
from jcsmc_cli import user_code

_EXIT_AFTER_CTRL_C = 130


def benchmark(
    method: Annotated[
        str | None,
        typer.Argument(help="ppo, sac, or your function of (env_id, steps, seed), as my_file.py:train."),
    ] = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ID=POLICY",
            help="Score an optimiser or a trained policy in this env. Repeat it for more envs or seeds.",
        ),
    ] = None,
    env: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="Run this env alone. May be repeated.", show_default="all")
    ] = None,
    seeds: Annotated[
        str | None, typer.Option(metavar="0,1,2", help="The training seeds.", show_default="0,1,2")
    ] = None,
    steps: Annotated[str | None, typer.Option(help="The steps of each run.", show_default="1e6")] = None,
    name: Annotated[str | None, typer.Option(help="The method's name in tables.", show_default="as given")] = None,
    out: Annotated[
        Path | None, typer.Option(help="The folder for the result.", show_default="runs/benchmark-METHOD")
    ] = None,
    overwrite: opt.Overwrite = False,
    keep_runs: Annotated[
        bool, typer.Option("--keep-runs", help="Go on with the finished runs, although your code has changed.")
    ] = False,
    code: user_code.CodeFiles = None,
    workers: opt.Workers = None,
    scheduler: opt.Scheduler = None,
) -> None:
    """Train and score a method on the benchmark's seven envs. If it is stopped, the same command continues it."""
    if (method is None) == (not policy):
        opt.refuse("expected either a method, such as ppo or my_file.py:train, or --policy ID=POLICY")
    import agents

    keywords: dict[str, Any] = opt.pool_keywords(workers, scheduler)
    if seeds is not None:
        keywords["seeds"] = [_whole_number("--seeds", seed) for seed in opt.list_of("--seeds", seeds)]
    if steps is not None:
        keywords["steps"] = _whole_number("--steps", steps)
    if out is None:
        out = Path("runs") / re.sub(r"[^\w.]+", "-", f"benchmark-{name or method or 'policies'}")
    train: Any = user_code.load_if_code("METHOD", method) or _policies_by_env(policy or [])
    keywords |= {"envs": env or None, "name": name, "code": user_code.load_code_files(code)}
    try:
        result = agents.benchmark(train, out=out, overwrite=overwrite, keep_runs=keep_runs, **keywords)
    except KeyboardInterrupt:
        typer.echo("Stopped. The same command, without any --overwrite, continues from the finished runs.", err=True)
        raise typer.Exit(_EXIT_AFTER_CTRL_C) from None
    typer.echo(result)
    typer.echo(f"\nSaved in {out}")


def _whole_number(flag: str, text: str) -> int:
    """Return the number, which may be written as in a config, such as 1e6."""
    from pydantic import TypeAdapter, ValidationError

    from jcsmc_gym.config.fields import Count

    try:
        return TypeAdapter(Count).validate_python(text)
    except ValidationError:
        opt.refuse(f"{flag}: expected a whole number, got {text!r}")


def _policies_by_env(texts: list[str]) -> dict[str, list[object]]:
    """Return the policies of the `--policy` flags. Those of one env are its training seeds."""
    from jcsmc_cli.policies import load_policy

    policies: dict[str, list[object]] = {}
    for text in texts:
        env_id, _, given = text.partition("=")
        if not given:
            opt.refuse(f"--policy: expected an env id and a policy, as in JCSMC-Tasks-v0=runs/mine; got {text}")
        policies.setdefault(env_id, []).append(load_policy(given))
    return policies
