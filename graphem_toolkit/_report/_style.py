"""What the plots share: colours, and names that stay text."""

import unicodedata
from collections import Counter
from collections.abc import Hashable, Sequence
from itertools import takewhile

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, PURPLE, YELLOW = "#0072b2", "#d55e00", "#009e73", "#b0558a", "#e69f00"
INK, GREY, PALE, GRID = "#1f2933", "#66707a", "#c5cbd1", "#e8ebee"
SURE = 0.99
_OVERRIDES = ("LRE", "RLE", "LRO", "RLO", "LRI", "RLI", "FSI")


def printable(name: Hashable) -> str:
    """A name on one line, without the characters that steer a terminal or the order of text."""
    if (text := str(name)).isprintable():
        return text
    return "".join(" " if _steers(character) else character for character in text)


def _steers(character: str) -> bool:
    overrides = unicodedata.bidirectional(character) in _OVERRIDES
    return overrides or unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp")


def drawn_arrows(text: str) -> str:
    """With arrows of one character, which the end of a line cannot break."""
    return text.replace(" -> ", " → ").replace(" -- ", " — ")


def shorten(name: Hashable, most: int) -> str:
    """Cut the middle out of a long name, since such names tend to differ at their ends."""
    text = printable(name)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-((most - 1) // 2) :]}"


def labels(names: Sequence[Hashable], most: int = 24) -> list[str]:
    """Short labels that tell the series apart: by where they differ, or else by column number."""
    whole, short = [printable(name) for name in names], [shorten(name, most) for name in names]
    for text in [text for text, count in Counter(short).items() if count > 1]:
        alike = [j for j in range(len(names)) if short[j] == text]
        places = zip(*(whole[j] for j in alike), strict=False)
        shared = len(list(takewhile(lambda letters: len(set(letters)) == 1, places)))
        for j in alike if "…" in text else []:
            rest = whole[j][max(shared - most // 4, 0) :]
            short[j] = f"…{rest[: most - 2]}" + "…" * (len(rest) > most - 2)
    counts = Counter(short)
    return [text if counts[text] == 1 else f"{text} [{j + 1}]" for j, text in enumerate(short)]


def text_width(text: str) -> float:
    """A generous width in ems, as a browser may draw the text in any font."""
    return sum(
        1.0 if unicodedata.east_asian_width(c) in "WF" or c in "MWmw…@" else 0.62 + c.isupper() / 8
        for c in text
    )


def percent(chance: float) -> str:
    """A probability, which is never rounded up to certainty."""
    return f">{SURE:.0%}" if chance > SURE else f"{chance:.0%}"
