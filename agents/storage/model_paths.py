"""From a name or a folder to model files."""

from os import PathLike
from pathlib import Path

from jcsmc_gym.errors import InputError, unknown

_INCLUDED_FOLDER = Path(__file__).parents[1] / "pretrained"
PRETRAINED = tuple(sorted(path.stem for path in _INCLUDED_FOLDER.glob("*.zip")))


def model_paths(source: str | PathLike[str], other_names: tuple[str, ...] = ()) -> list[Path]:
    """The model file of each training seed. `other_names` join the suggestions for an unknown name."""
    path = Path(source).expanduser()
    if source in PRETRAINED:
        return [_INCLUDED_FOLDER / f"{source}.zip"]
    if path.is_file():
        return [path]
    if path.is_dir():
        return _best_models_in(path)
    if len(path.parts) == 1 and not path.suffix:
        raise unknown("policy", source, (*PRETRAINED, *other_names))
    raise InputError(f"{path}: no such run folder or model file")


def _best_models_in(folder: Path) -> list[Path]:
    """The best model of the run in a folder, or else that of each of its seeds."""
    found = list(folder.glob("best.zip"))
    if not found:
        found = sorted(folder.glob("seed-*/best.zip"))
    if not found:
        raise InputError(f"{folder}: not a run folder; expected best.zip in it")
    return [newest(path) for path in found]


def is_included(path: Path) -> bool:
    """Whether a model file is one of the package's own agents."""
    return path.parent == _INCLUDED_FOLDER


def spare(path: Path) -> Path:
    """Where a model is saved while another process keeps `path` from being replaced."""
    return path.with_suffix(".new.zip")


def newest(path: Path) -> Path:
    """The spare of a model file while there is one, and otherwise the file itself."""
    if spare(path).exists():
        return spare(path)
    return path
