"""`jcsmc train`."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jcsmc_cli import next_commands, user_code
from jcsmc_cli import options as opt
from jcsmc_cli.channel_flags import ChannelSource, with_channel_flags
from jcsmc_cli.policies import policy_groups

if TYPE_CHECKING:
    from agents import TrainConfig

_PRESET = "ppo-partial"
_EXIT_AFTER_CTRL_C = 130


def _short_for(key: str, more: str = "") -> object:
    """Return the option for a flag that stands for one `--set`, with `more` added to its help."""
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
    channels: ChannelSource = None,
    code: user_code.CodeFiles = None,
    eval_policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[LABEL=]POLICY", help="Draw this beside the agent, such as my_file.py:fn. May be repeated."
        ),
    ] = None,
    reference: Annotated[
        str | None,
        _short_for("reference", "Scores are shares of this baseline, or of the --eval-policy with this label."),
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

    known_code = user_code.load_code_files(code)
    keywords = opt.pool_keywords(workers, scheduler)
    keywords["code"] = known_code
    keywords["eval_policies"] = policy_groups(eval_policy, known_code)

    if scenario and not family:  # as in evaluate, a scenario alone takes a family's place
        family = "none"
    if channels == "drawn":
        channels = "none"
    flag_settings: dict[str, object] = {
        "scenario": scenario,
        "family": family or None,
        "seed": seed,
        "algorithm": user_code.load_if_code("--algorithm", algorithm),
        "policy": user_code.load_if_code("--policy", policy),
        "env.reward": user_code.load_if_code("--reward", reward),
        "env.power_control": power_control,
        "env.extensions": user_code.load_extensions(extension),
        "channels": channels,
        "reference": reference,
    }

    if resume is not None:
        only_for_new_runs = [config, out, seeds, *flag_settings.values()]
        if overwrite or overrides or any(value is not None for value in only_for_new_runs):
            opt.refuse("--resume continues a run with its own settings; expected no others but --steps and --code")
        typer.echo(f"Continuing {resume}")
        keywords["total_steps"] = steps
        _run(partial(agents.resume, resume, **keywords), resume)
        return

    if seed is not None and seeds is not None:
        opt.refuse("expected either --seed or --seeds")
    config_name = config or _PRESET
    changes = _config_changes(overrides, flag_settings | {"total_steps": steps})
    settings = supplied(agents.TrainConfig.load(config_name, **changes), config, known_code)
    seed_list = None
    if seeds is not None:
        seed_list = opt.list_of("--seeds", seeds)
    if out is None:
        out = Path("runs") / f"{Path(config_name).stem}-{time.strftime('%Y%m%d-%H%M%S')}"
    typer.echo(f"Training {_description(settings, seed_list)}, into {out}")
    _run(partial(agents.train, settings, out, seeds=seed_list, overwrite=overwrite, **keywords), out)


def _config_changes(overrides: list[str] | None, flag_settings: dict[str, object]) -> dict[str, Any]:
    """Return the changes to the config as nested settings: those of `--set`, and then those of the other flags."""
    from jcsmc_gym.config.reader import fold_keys

    changes = list(user_code.load_within(opt.changes_of(overrides)).items())
    for key, value in flag_settings.items():
        if value is not None:
            changes.append((key, value))
    return fold_keys(changes)


def _run(training: Callable[[], object], folder: Path) -> None:
    """Run the training, and say how to go on from where it ends."""
    try:
        training()
    except KeyboardInterrupt:
        typer.echo(f"Stopped. Continue with: {next_commands.resume_command(folder)}", err=True)
        raise typer.Exit(_EXIT_AFTER_CTRL_C) from None
    typer.echo(f"Saved in {folder}")
    typer.echo(f"Curves:  {next_commands.tensorboard_command(folder)}")
    typer.echo(f"Compare: {next_commands.evaluate_command(folder)}")


def _description(config: "TrainConfig", seeds: list[int] | None) -> str:
    """Return one line on what is about to be trained."""
    from baselines.evaluation.results.caption import scenario_text

    system = f"the family {config.family}"
    if config.family is None:
        system = scenario_text(config.scenario)
    seed_text = f"seed {config.seed}"
    if seeds is not None:
        seed_text = f"seeds {', '.join(map(str, seeds))}"
    details = ", ".join(_details(config))
    return f"{config.algorithm_name} on {system} ({details}) for {config.total_steps:,} steps with {seed_text}"


def _details(config: "TrainConfig") -> list[str]:
    env = config.env
    details = [env.env_id]
    if config.offloading_only:
        details.append(f"{config.offloading_only} tiers")
    else:
        details.append(f"{env.beam} beam")
    details.append(f"{env.observation} observation")
    details.append(f"{config.policy} policy")
    if env.power_control:
        details.append("power control")
    details += [extension.label for extension in env.extensions]
    if env.reward:
        details.append(f"reward {env.reward}")
    if config.channels:
        file_or_function = getattr(config.channels, "path", config.channels)
        details.append(f"channels {file_or_function}")
    return details
