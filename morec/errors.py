"""The errors that a user can cause and mend. The command line prints them without a traceback."""

import difflib
import importlib.util
from collections.abc import Iterable


class MorecError(ValueError):
    """Bad input or settings. The message names the cause and the way out."""


class Diverged(MorecError):
    """Training produced numbers that are not finite."""


class UnfitPolicy(UserWarning):
    """A policy that no judge has seen, or that its judge calls worse than the logs."""


def nearest(name: str, known: Iterable[str], count: int = 1) -> str:
    """The known names most like `name`, joined for a message."""
    by_lower = {option.lower(): option for option in known}
    matches = difflib.get_close_matches(name.lower(), by_lower, n=count, cutoff=0)
    return ", ".join(by_lower[match] for match in matches)


def require(*packages: str, extra: str) -> None:
    """Stop with advice if an optional package is not installed."""
    for package in packages:
        if importlib.util.find_spec(package) is None:
            raise MorecError(
                f"This needs the package {package}. Run `pip install {package}`, or "
                f"`pip install '.[{extra}]'` in morec's folder."
            )
