"""The error that bad input raises."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A setting, file or argument that cannot be used. The message names the cause."""


class WorldError(InputError):
    """The fault is in a reward or channel function, and not in the policy that met it."""


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    names = list(known)
    nearest = get_close_matches(str(name).lower(), names, n=1)
    hint = f"did you mean '{nearest[0]}'?" if nearest else f"expected one of: {', '.join(names) or '(none)'}"
    return InputError(f"unknown {kind} {str(name)[:80]!r}; {hint}")
