"""The error and the warnings that users meet."""

from collections.abc import Iterable


class InputError(ValueError):
    """A file, array or setting cannot be used. The message names the cause."""


class ConvergenceWarning(UserWarning):
    """Some samples of a result are not converged; `State.converged` says which."""


class HydraulicWarning(UserWarning):
    """A result solves the equations but is not to be trusted as physics: a negative pressure, a pump past its curve."""


def listing(names: Iterable[str], most: int = 5) -> str:
    """Join names for a message, cutting a long list short."""
    names = list(names)
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def printable(text: str, most: int = 120) -> str:
    """Return users' text for a terminal: cut short, with control characters escaped."""
    cut = text if len(text) <= most else text[:most] + "..."
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in cut)
