"""The sentences about a result that the terminal and the report share.

Each is empty where there is nothing to say.
"""

import contextlib

import numpy as np

from graphem_core import InputError
from graphem_toolkit._adjustments.adjustments import TRAITS
from graphem_toolkit._common.words import UNTRUSTED as UNTRUSTED
from graphem_toolkit._common.words import count, some
from graphem_toolkit._result import differences
from graphem_toolkit._result.curves import bent_links
from graphem_toolkit._result.fitted import CLEAR, Fitted
from graphem_toolkit._result.network import Network, among_strongest
from graphem_toolkit._runs.screening import near_one
from graphem_toolkit._terms.fitted import DELAY, ECHO, WEAK

_MOST_DESCRIBED = 2


def adjustments(fitted: Fitted) -> list[str]:
    """A sentence for each kind of adjustment, with the details where they are short."""
    table, sentences = fitted.preprocessing.table, []
    for kind, trait in TRAITS.items():
        if (own := table[table["kind"] == kind]).empty:
            continue
        names = list(dict.fromkeys(own["series"]))
        everyone = len(names) == len(fitted.columns) > 2
        said = trait.remedy.format(f"all {len(names):,} series" if everyone else some(names, 4))
        if kind == "outliers":
            said += f": {count(len(fitted.preprocessing.outliers), 'reading')}"
        elif kind in ("transform", "cycle", "shift"):
            details = dict.fromkeys(detail.partition(", ")[0] for detail in own["detail"])
            said += f": {some(details, 2)}"
        sentences.append(f"{said}.")
    return sentences


def hidden(fitted: Fitted) -> str:
    """The hidden drivers, and the series that each moves most."""
    if not fitted.drivers:
        return ""
    rows, parts = Network.of(fitted).rows, []
    rows = fitted.named(rows[(rows["kind"] == "hidden") & among_strongest(rows, ["source"])])
    for driver in fitted.drivers:
        moved = rows["target"][rows["source"] == driver].unique()
        parts.append(f"{driver} moves mostly {some(moved, 4)}")
    return f"Found {count(len(parts), 'hidden driver')}: {'; '.join(parts)}."


def inputs(fitted: Fitted) -> str:
    """The inputs, and the series on which each has a clear effect."""
    table, parts = fitted.input_table(), []
    for name in fitted.inputs.names:
        clear = table[table["input"].isin([name]) & (table["z"].abs() > CLEAR)]
        targets = some(dict.fromkeys(clear["target"]), 4)
        parts.append(f"{name} moves {targets}" if targets else f"{name} has no clear effect")
    return f"Inputs: {'; '.join(parts)}." if parts else ""


def links(fitted: Fitted) -> str:
    """The links inside a step, and how many of them have no direction."""
    unknown = int(fitted.terms.undirected.sum()) // 2
    if not (total := int((fitted.terms.edges["lag"] == 0).sum()) - unknown):
        return ""
    said = f"{count(total, 'link')} {'acts' if total == 1 else 'act'} within one step (lag 0)"
    which = "its direction" if total == 1 else f"the direction of {unknown:,} of them"
    return said + (f"; the data cannot tell {which}." if unknown else ".")


def forms(fitted: Fitted) -> str:
    """The edges that are no straight lines, and what the clearest of them do."""
    if not (total := len(fitted.terms.bends.drop_duplicates(["source", "target"]))):
        return ""
    said = [f"{count(total, 'edge')} {'follows' if total == 1 else 'follow'} no straight line."]
    with contextlib.suppress(InputError):  # a saved model may lack the plugin that gives the shape
        said += [link.sentence() for link in bent_links(fitted, _MOST_DESCRIBED)[0]]
    return " ".join(said)


def delays(fitted: Fitted) -> str:
    """The edges that arrive late. The neighbouring lags of a pair are told as one."""
    rows, names = (edges := fitted.terms.edges)[edges["form"] == DELAY], fitted.names
    if rows.empty:
        return ""
    pairs = rows.groupby(["source", "target"])["weight"]
    # A later lag of the other sign only takes back what the target's own memory would add.
    rows = rows[rows["weight"] * (pairs.transform("max") + pairs.transform("min")) >= 0]
    lags = rows.groupby(["source", "target"])["lag"].agg(["min", "max"])
    told = (
        f"{names[source]} -> {names[target]} after {first}{f' to {last}' * (last > first)} steps"
        for (source, target), first, last in lags.itertuples()
    )
    return f"Long delays: {some(told, 4)}."


def false_edges(fitted: Fitted) -> str:
    """How many of the linked pairs are expected to be false."""
    expected, total = fitted.expected_false_edges, int(fitted.pairs.sum())
    if expected is None or not total:
        return ""
    number = f"about {expected:.1f}" if expected >= 0.05 else "under 0.1"
    return (
        f"Expected to be false, if the model is right: {number} of {count(total, 'linked pair')}."
    )


def left_out(fitted: Fitted, option: str) -> str:
    """The probable pairs that are no edges. `option` is how the reader asks for the weak ones."""
    reasons, sentences = fitted.terms.left_out["status"].tolist(), []
    if weak := reasons.count(WEAK):
        sentences.append(
            f"Left out {count(weak, 'probable link')} for explaining under "
            f"{100 * (fitted.min_share or 0):.2g} % of the target; {option} shows such links."
        )
    if echoes := reasons.count(ECHO):
        sentences.append(
            f"Left out {count(echoes, 'probable link')} for only cancelling an indirect path."
        )
    return " ".join(sentences)


def weights(fitted: Fitted) -> str:
    """The units of the weights."""
    pairs = zip(fitted.names, fitted.weight_scales, strict=True)
    said = "The weight is in the data's own units."
    if others := [f"{name} as {scale}" for name, scale in pairs if scale != "x"]:
        said = f"The weight is in the units of the adjusted series, with {some(others, 3)}."
    if fitted.terms.shown["curve"].notna().any():
        said += (
            " Where the form is not linear, the weight and its z are only those of the mean slope: "
            "the target may rise over some values of the source, and fall over others."
        )
    return said


def evidence(fitted: Fitted) -> str:
    """What the columns beside the weight mean."""
    if fitted.terms.probabilities is None:
        return "The score ranks the edges by their evidence; it is no test statistic."
    return (
        "The probability is that the pair is linked at any lag, and z is the weight over its "
        "standard error."
    )


def stability(fitted: Fitted) -> str:
    """What the spectral radius means, as the end of a sentence."""
    if (radius := fitted.spectral_radius) >= 1:
        return "the model is not stable"
    if not near_one(radius, sum(fitted.n_steps)):
        return "the model is stable"
    steps = count(round(np.log(0.5) / np.log(radius)), "step")
    return f"the model is barely stable: the slowest part of a shock halves in about {steps}"


def found(fitted: Fitted) -> list[str]:
    """All that was found and done beside the lagged edges, in a few lines."""
    lines = [*adjustments(fitted), hidden(fitted), inputs(fitted), links(fitted)]
    lines += [forms(fitted), delays(fitted), *differences.sentences(fitted)]
    return [line for line in lines if line]
