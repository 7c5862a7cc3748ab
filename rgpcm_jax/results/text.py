"""Escape and shorten a user's text for display."""

from collections import Counter
from collections.abc import Iterable
from itertools import pairwise, takewhile
from operator import eq


def printable(text: object) -> str:
    """Spell out control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def shortened(names: Iterable[object], width: int) -> list[str]:
    """Return printable names of at most `width` characters, keeping distinct names distinct.

    The questions of a survey often begin alike, so each keeps the part where it first differs.
    """
    texts = list(map(printable, names))
    shared = dict.fromkeys(texts, 0)
    for pair in pairwise(sorted(shared)):
        alike = sum(1 for _ in takewhile(bool, map(eq, *pair)))
        shared |= {text: max(shared[text], alike) for text in pair}
    short = {text: _cut(text, first, width) for text, first in shared.items()}
    uses = Counter(short.values())
    for k, (text, own) in enumerate(short.items(), 1):
        short[text] = own if uses[own] == 1 else f"{k}. {own}"[:width]
    return [short[text] for text in texts]


def _cut(text: str, differs: int, width: int) -> str:
    start = max(text.rfind(" ", 0, differs) + 1, differs - width // 3) * (differs > width - 10)
    if start and len(text) > width:
        # Find the first word from which the rest of the text fits.
        earliest = text.find(" ", len(text) - width + 2) + 1 or start
        text = f"...{text[min(start, earliest) :]}"
    return text if len(text) <= width else f"{text[: width - 3]}..."
