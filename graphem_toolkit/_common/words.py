"""Names and numbers in a sentence."""

from collections.abc import Hashable, Iterable, Sequence


def quote(value: object) -> str:
    """Show a name or a cell: in quotes, short, and with control characters escaped."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def some(items: Iterable[object], limit: int = 6) -> str:
    """List the first few items, and count the rest."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - limit:,} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + more


def count(n: int, noun: str) -> str:
    """Say "1 row", "2 rows" or "2 series"."""
    return f"{n:,} {noun}{'' if n == 1 or noun.endswith('s') else 's'}"


def listed(names: Sequence[Hashable]) -> str:
    """The first few names, for a message."""
    return some(map(repr, names), 8)


# Each warning that condemns the whole graph starts so.
UNTRUSTED = "This graph should not be trusted, because"
