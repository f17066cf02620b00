"""The notes that say how to read an answer."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from graphem_core._checks import Array, is_diagonal
from graphem_toolkit._common.words import listed, some
from graphem_toolkit._result.dynamics import times_summed
from graphem_toolkit._result.fitted import Fitted

INTERVALS = "The intervals take the graph as right: where it has no path, they are zero."
# Of Gaussian data, 3 values in 1,000 lie further from their mean than so many standard deviations.
_FAR = 3


def intervention(fitted: Fitted) -> Iterator[str]:
    """What an answer about holding a series rests on."""
    yield "This is what an intervention would do only if no common cause was left out."
    if not is_diagonal(fitted.terms.shock_covariance):
        yield (
            "The shocks that the series share are taken for a common cause, so a held series moves "
            "no other in the same step; same_step=True looks for links that would."
        )


def unknown_arrows(fitted: Fitted) -> str:
    """The start of a sentence on the links without direction, and the way that each is taken."""
    terms, names = fitted.terms, fitted.names
    held = terms.undirected & (terms.structure[: len(names), 0, : len(names)] != 0)
    links = [f"{names[source]} -> {names[target]}" for target, source in np.argwhere(held)]
    return f"The data cannot tell the direction of {some(links, 3)}" if links else ""


def either_direction(fitted: Fitted, held: Sequence[int]) -> Iterator[str]:
    """That an unknown arrow at one of these nodes has widened the intervals."""
    if np.isin(np.nonzero(fitted.terms.undirected), held).any():
        yield (
            f"{unknown_arrows(fitted)}. The estimates take each link as it is written here, and "
            "lower and upper cover both directions."
        )


def extrapolated(fitted: Fitted, held: Sequence[int], distances: Array) -> Iterator[str]:
    """That nodes are held far beyond the data. `distances` are from their means, as fitted."""
    sizes = distances / fitted.node_scales[list(held)]
    far = [
        f"{fitted.nodes[j]} ({size:,.0f} standard deviations)"
        for j, size in zip(held, sizes, strict=True)
        if size > _FAR
    ]
    if far:
        yield (
            f"This moves {some(far, 3)} far beyond the usual values. The edges are taken to act "
            "alike out there, which the data cannot confirm and the intervals do not allow for."
            + " A curve is only extended from its ends, so it says little there."
            * bool(len(fitted.terms.nonlinear))
        )


def either_order(fitted: Fitted, example: str) -> str:
    """For a decomposition that depends on which series moves first."""
    said = (
        "The series share their shocks, and the data cannot tell which moves first. The numbers "
        "take them in the order of the columns."
    )
    if arrows := unknown_arrows(fitted):
        said = f"{arrows}. The numbers take each link as it is written here."
    return (
        f"{said} Over both directions, {example}. The option bound gives the lower or the upper "
        "end for every entry."
    )


def simulated(fitted: Fitted) -> Iterator[str]:
    """That the answer is an average, if any edge is no straight line."""
    if forms := list(dict.fromkeys(fitted.terms.nonlinear["form"])):
        yield (
            f"Some edges are no straight lines ({some(forms, 3)}), so the answer depends on where "
            "the series stand. This is its average over simulated, typical histories."
        )


def context(fitted: Fitted) -> Iterator[str]:
    """Which graph an answer without data is about, if there are several."""
    if (contexts := fitted.contexts) is None or not fitted.varies:
        return
    if len(contexts.changes):
        since = contexts.when(contexts.changes["time"].iloc[-1])
        yield f"The graph changes over time. This is about the latest one, from {since} on."
    if contexts.labels or contexts.departures:
        yield "The graph differs between runs or groups. This is about the one that is their mean."


def out_of_reach(fitted: Fitted, last_lag: int) -> Iterator[str]:
    """The long delays that arrive after the last step of an answer."""
    rows, names = fitted.terms.delays, fitted.names
    if len(rows := rows[rows["lag"] > last_lag]):
        pairs = dict.fromkeys(f"{names[x.source]} -> {names[x.target]}" for x in rows.itertuples())
        yield (
            f"This ends too early to show the long delay in {some(pairs, 3)}, which takes up to "
            f"{rows['lag'].max()} steps; raise n_steps."
        )


def suspected_noise(fitted: Fitted) -> Iterator[str]:
    """That a rival with measurement noise has widened the intervals."""
    if fitted.suspected_noise is not None:
        yield (
            "The fit has no measurement noise, but the data hint at some. Such noise makes edges "
            "look weaker than they are. The intervals allow for it, but the estimates do not; "
            f"compare with noise='{fitted.noise}+measurement'."
        )


def formulas(fitted: Fitted) -> list[str]:
    """Each series' transform, as a formula in x."""
    return done.transform.formulas if (done := fitted.adjustments) else ["x"] * len(fitted.names)


def scales(fitted: Fitted, what: str) -> Iterator[str]:
    """The units of `what`, which is on the fitted scale."""
    groups: dict[str, list[Hashable]] = {}
    for name, scale in zip(fitted.names, formulas(fitted), strict=True):
        groups.setdefault("log" if scale.startswith("log(") else scale, []).append(name)
    words = {"x": "the data's own units", "log": "logarithms, where 0.01 is about 1 %"}
    for scale, members in groups.items():
        whose = f" of {listed(members)}" if len(groups) > 1 else ""
        yield f"{what}{whose} are in {words.get(scale, scale)}."


def levels(fitted: Fitted, what: str, *, differenced: bool) -> Iterator[str]:
    """Which series had their changes added up, and which have no answer at all."""
    names = fitted.names
    if (summed := times_summed(fitted, differenced)).any():
        whose = "" if summed.all() else f" of {listed([names[j] for j in np.flatnonzero(summed)])}"
        yield f"The changes{whose} are added up, so {what} are those of the level."
    if fitted.aside:
        aside = listed([names[j] for j in fitted.aside])
        yield f"The fit set aside {aside}: nothing passes to or from there."
