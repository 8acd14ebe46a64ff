"""The benchmark's figure: a panel for each env, with the methods' learning curves and their final scores."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, MaxNLocator

from baselines.benchmark import protocol
from baselines.benchmark.runs import Method, Run
from baselines.benchmark.scores import by_env, curve_table, score_of
from jcsmc_gym.io.safe import atomic_write
from jcsmc_gym.io.tables import on_one_line
from jcsmc_gym.plots.curves import PRINT_SETTINGS, ShownFigure
from jcsmc_gym.plots.styles import OPTIMUM, Style, policy_styles

_PANELS_A_ROW = 4
_PANEL_INCHES = (1.79, 1.6)  # four of them fill the two columns of IEEEtran
_LEGEND_INCHES = 0.45
_SHOWN_POINTS = 25  # below the lowest final score. An untrained policy's would flatten the curves
_LONGEST_LABEL = 40
_KEY = "Line: the seeds' mean. Band: their range. Marker: a final score."


def draw(methods: Sequence[Method]) -> ShownFigure:
    env_ids = list(by_env([run for method in methods for run in method.runs]))
    n_columns = min(len(env_ids), _PANELS_A_ROW)
    n_rows = -(-len(env_ids) // n_columns)
    width_inches, height_inches = _PANEL_INCHES
    styles = policy_styles({method.name: "" for method in methods})
    with rc_context(PRINT_SETTINGS):
        size_inches = (max(n_columns, 2) * width_inches, n_rows * height_inches + _LEGEND_INCHES)
        figure = ShownFigure(size_inches, layout="constrained")
        for index, env_id in enumerate(env_ids):
            axes = figure.add_subplot(n_rows, n_columns, index + 1)
            axes.axhline(100, color="black", linestyle=OPTIMUM["partial"].linestyle, linewidth=0.8)
            final_percent = [100.0]
            for method in methods:
                runs = by_env(method.runs).get(env_id, [])
                _draw_runs(axes, runs, styles[method.name])
                final_percent += [100 * score_of(run) for run in runs]
            axes.set_ylim(bottom=max(axes.get_ylim()[0], min(final_percent) - _SHOWN_POINTS))
            _label(axes, env_id, is_first_of_row=index % n_columns == 0)
        legend = {"Best classical baseline": OPTIMUM["partial"], **styles}
        lines = [Line2D([], [], linewidth=1, fillstyle="none", **style._asdict()) for style in legend.values()]
        labels = [on_one_line(name)[:_LONGEST_LABEL] for name in legend]
        figure.legend(lines, labels, loc="outside lower center", frameon=False, ncols=max(n_columns, 2), title=_KEY)
    return figure


def save(figure: ShownFigure, path: Path) -> None:
    """In the format that the suffix names."""
    with rc_context(PRINT_SETTINGS), atomic_write(path) as file:
        figure.savefig(file, format=path.suffix.removeprefix("."), dpi=200)


def _draw_runs(axes: Axes, runs: list[Run], style: Style) -> None:
    percent = curve_table(runs).groupby("steps")["score"].agg(["mean", "min", "max"]) * 100
    steps = percent.index.to_numpy(float)
    axes.plot(steps, percent["mean"], color=style.color, linestyle=style.linestyle, linewidth=1)
    axes.fill_between(steps, percent["min"], percent["max"], color=style.color, alpha=0.18, linewidth=0)
    final_steps = [run.steps or 0 for run in runs]  # unknown steps are drawn at 0
    final_percent = [100 * score_of(run) for run in runs]
    axes.plot(final_steps, final_percent, fillstyle="none", **style._replace(linestyle="none")._asdict())


def _label(axes: Axes, env_id: str, is_first_of_row: bool) -> None:
    axes.set(title=protocol.ENVS[env_id].title, xlabel="Training steps")
    axes.set_xlim(left=0)
    axes.xaxis.set(major_locator=MaxNLocator(4, integer=True), major_formatter=EngFormatter(sep=""))
    if is_first_of_row:
        axes.set_ylabel("Score (%)")
    axes.grid(alpha=0.25, linewidth=0.5)
