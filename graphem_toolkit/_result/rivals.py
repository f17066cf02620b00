"""Where the rival explanations that were averaged disagree with the graph."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from graphem_toolkit._common.words import count, some
from graphem_toolkit._result.fitted import Fitted

# A rival that counts for less than this moves no probability by enough to be worth a mention.
SOME_WEIGHT = 0.05


class Disagreement(NamedTuple):
    """Two tables, for the terminal and the report.

    Attributes
    ----------
    rivals : DataFrame
        By falling weight: `number` from 1, `description`, `weight`, whether it `counts` for
        `SOME_WEIGHT`, how many pairs of the graph it `lacks`, and how many others it `adds`.
    pairs : DataFrame
        The pairs on which a rival that counts differs from the graph: `source`, `target`,
        `directed`, whether the graph has it `shown`, the numbers of the rivals that it is
        `kept_by`, and their total weight, its `support`. The most disputed come first.
    """

    rivals: pd.DataFrame
    pairs: pd.DataFrame

    @classmethod
    def of(cls, fitted: Fitted) -> Self | None:
        """That of a fit, unless it had no rivals to weigh."""
        if len(rivals := sorted(fitted.rivals, key=lambda rival: -rival.weight)) < 2:
            return None
        terms, shown = fitted.terms, fitted.pairs
        weights, numbers = np.array([one.weight for one in rivals]), np.arange(1, len(rivals) + 1)
        keeps, graph = np.array([rival.pairs for rival in rivals]), terms.pairs(terms.edges)
        # A link without direction is listed once, and a rival may keep it either way.
        links = graph & ~terms.pairs(terms.edges[terms.edges["directed"]])
        keeps |= links & keeps.swapaxes(1, 2)
        differs = (keeps != shown) & (shown | ~graph) & ~np.eye(len(shown), dtype=bool)
        counts = weights >= min(SOME_WEIGHT, weights[0])
        targets, sources = np.nonzero(differs[counts].any(0))
        kept = keeps[:, targets, sources]
        # Such a link is written from the earlier column, as in the table of edges.
        undirected = links[targets, sources]
        turned = undirected & (sources > targets)
        pairs = pd.DataFrame(
            {
                "source": [fitted.names[j] for j in np.where(turned, targets, sources)],
                "target": [fitted.names[j] for j in np.where(turned, sources, targets)],
                "directed": ~undirected,
                "shown": shown[targets, sources],
                "kept_by": [numbers[column].tolist() for column in kept.T],
                "support": weights @ kept,
            }
        )
        table = pd.DataFrame(
            {
                "number": numbers,
                "description": [rival.description for rival in rivals],
                "weight": weights,
                "counts": counts,
                "lacks": (differs & shown).sum((1, 2)),
                "adds": (differs & ~shown).sum((1, 2)),
            }
        )
        dissent = np.abs(pairs["shown"] - pairs["support"])
        return cls(table, pairs.iloc[np.lexsort([-dissent, ~pairs["shown"]])])

    def sentences(self, most: int) -> list[str]:
        """Which pairs depend on the explanation, naming at `most` so many of each kind."""
        if self.pairs.empty:
            return ["Every explanation that counts gives this same graph."]
        counting, sentences = self.rivals["number"][self.rivals["counts"]].tolist(), []
        for shown, pairs in self.pairs.groupby("shown", sort=False):
            named = [
                f"{pair.source} {'->' if pair.directed else '--'} {pair.target} "
                f"({'not in' if shown else 'in'} "
                f"{', '.join(f'#{i}' for i in counting if (i in pair.kept_by) != shown)})"
                for pair in pairs.itertuples()
            ]
            what = (
                "Shown, but not kept by every explanation"
                if shown
                else "Not shown, but kept by an explanation"
            )
            sentences.append(f"{what}, {count(len(named), 'pair')}: {some(named, most)}.")
        n_keeping = self.pairs["kept_by"].map(len)
        if (n_keeping == np.where(self.pairs["shown"], 0, len(self.rivals))).any():
            sentences.append(
                "The graph can go against all of them, because plainer methods and your options "
                "also have a say."
            )
        return sentences
