"""What to say to a name that is not known."""

import difflib
from collections.abc import Iterable

_LISTED = 60


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """The question that offers the nearest known name. Empty if none is near."""
    known = list(known)
    nearest = [one for one in known if one.lower() == name.lower()] or difflib.get_close_matches(name, known)
    return f"Did you mean '{nearest[0]}'?" if nearest else ""


def nearest_or_all(name: str, known: Iterable[str], what: str) -> str:
    """That question, or else a list of the known `what`, such as "columns"."""
    known = list(known)
    listed = f"The {what} are: {', '.join(known[:_LISTED])}{', …' * (len(known) > _LISTED)}."
    return did_you_mean(name, known) or listed
