"""Errors for names that are probably misspelt."""

from collections.abc import Iterable
from difflib import get_close_matches

from wcrr.errors import WcrrError

_LONGEST_SHOWN = 200


def unknown_name(problem: str, name: str, known: Iterable[str], remedy: str = "") -> WcrrError:
    """As in "The gadget wcrr has no property 'lamda'. Did you mean 'lambda'? Known: ..."."""
    name = name[:_LONGEST_SHOWN]
    by_lower_case = {choice.lower(): choice for choice in known}
    sentences = [f"{problem} {name!r}."]
    if nearest := get_close_matches(name.lower(), by_lower_case, n=1, cutoff=0.5):
        sentences.append(f"Did you mean {by_lower_case[nearest[0]]!r}?")
    sentences.append(f"Known: {', '.join(by_lower_case.values()) or 'none'}. {remedy}".strip())
    return WcrrError(" ".join(sentences))
