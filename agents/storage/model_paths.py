"""From a name or a folder to model files."""

from os import PathLike
from pathlib import Path

from jcsmc_gym.errors import InputError, unknown

_SHIPPED = Path(__file__).parents[1] / "pretrained"
PRETRAINED = tuple(sorted(path.stem for path in _SHIPPED.glob("*.zip")))


def model_paths(source: str | PathLike[str], other_names: tuple[str, ...] = ()) -> list[Path]:
    """The model file of each training seed. `other_names` join the suggestions for an unknown name."""
    path = Path(source).expanduser()
    if source in PRETRAINED:
        return [_SHIPPED / f"{source}.zip"]
    if path.is_file():
        return [path]
    if path.is_dir():
        found = [*path.glob("best.zip")] or sorted(path.glob("seed-*/best.zip"))
        if not found:
            raise InputError(f"{path}: not a run folder; expected best.zip in it")
        return [newest(path) for path in found]
    if len(path.parts) == 1 and not path.suffix:
        raise unknown("policy", source, (*PRETRAINED, *other_names))
    raise InputError(f"{path}: no such run folder or model file")


def is_included(path: Path) -> bool:
    return path.parent == _SHIPPED


def spare(path: Path) -> Path:
    """Where a model is saved while another process keeps `path` from being replaced."""
    return path.with_suffix(".new.zip")


def newest(path: Path) -> Path:
    return spare(path) if spare(path).exists() else path
