"""Suggesting what a mistyped name meant."""

import difflib
from collections.abc import Iterable


def nearest(word: object, known: Iterable[str]) -> str:
    """A sentence that proposes the closest known word, after a space; or nothing."""
    close = difflib.get_close_matches(str(word), list(known), 1)
    return f" Did you mean {close[0]}?" if close else ""
