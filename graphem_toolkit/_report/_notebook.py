"""What a notebook shows for a fitted estimator: its graph and a summary, which need no data."""

from graphem_toolkit._report._graph import choose, graph, graph_size
from graphem_toolkit._report._page import template
from graphem_toolkit._report._svg import svg
from graphem_toolkit._report._words import headline
from graphem_toolkit._result import words
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.network import Network

_MOST_EDGES, _MOST_WARNINGS = 10, 5


def render_summary(fitted: Fitted, call: str) -> str:
    """A piece of HTML whose styles touch nothing around it. `call` is the estimator's repr."""
    network = Network.of(fitted)
    size = graph_size(network, shown := choose(network))
    warnings = sorted(fitted.warnings, key=lambda text: not text.startswith(words.UNTRUSTED))
    return template("notebook.html.jinja").render(
        call=call,
        headline=headline(network),
        sentences=[*words.found(fitted), *filter(None, [words.false_edges(fitted)])],
        warnings=warnings[:_MOST_WARNINGS],
        n_warnings=len(warnings),
        graph=svg(graph(network, shown, size), size),
        edges=fitted.named(network.edges.head(_MOST_EDGES)).to_dict("records"),
        n_edges=len(network.edges),
        probable=fitted.terms.probabilities is not None,
    )
