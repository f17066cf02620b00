"""GraphEM and the tools that people use now, each giving a score and a yes or no for every pair.

The peers get standardised series, separate runs, and the lags that a VAR's AIC asks for. None takes
gaps as they are, so these are filled by linear interpolation; dropping incomplete rows would leave
almost nothing.
"""

import functools
import time
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from lingam import VARLiNGAM
from scipy.special import ndtri
from scipy.stats import false_discovery_control, rankdata
from sklearn.linear_model import LassoCV
from tigramite.data_processing import DataFrame
from tigramite.independence_tests.parcorr import ParCorr
from tigramite.pcmci import PCMCI

from graphem_core._checks import Array
from graphem_toolkit import AutoGraphEM, GraphEM
from graphem_toolkit.baselines import conditional_granger

FDR = 0.05
_MOST_LAGS = 4


class Graph(NamedTuple):
    """The matrices are [target, source]. `adjusted` says whether the data were changed."""

    scores: Array
    kept: Array
    adjusted: bool = False
    probabilities: Array | None = None


def graphem(estimator: GraphEM, runs: list[Any]) -> Graph:
    """An estimator with no further option."""
    edges = estimator.fit(runs).edges_
    kept = np.zeros(estimator.edge_scores_.shape, bool)
    kept[
        tuple(pd.Index(estimator.names_).get_indexer(edges[end]) for end in ("target", "source"))
    ] = True
    probabilities = getattr(estimator, "edge_probabilities_", None)
    return Graph(estimator.edge_scores_, kept, len(estimator.adjustments_) > 0, probabilities)


def _regression(runs: list[Array], lags: int, skip: int) -> tuple[Array, Array]:
    past = [np.hstack([run[skip - k : -k] for k in range(1, lags + 1)]) for run in runs]
    return np.concatenate(past), np.concatenate([run[skip:] for run in runs])


def _prepared(runs: list[Any]) -> tuple[list[Array], int]:
    """The runs, and the lags: by AIC, with at least five rows for each weight."""
    table = np.concatenate(runs)
    scaled = [(np.asarray(run) - np.nanmean(table, 0)) / np.nanstd(table, 0) for run in runs]
    filled = (pd.DataFrame(run).interpolate(limit_direction="both") for run in scaled)
    runs, (K, N) = [frame.fillna(0).to_numpy() for frame in filled], table.shape
    # Some peers refuse a series that stands still, as an extinct species does.
    rng = np.random.default_rng(0)
    runs = [run + 1e-6 * rng.normal(size=run.shape) for run in runs]
    most = int(np.clip(K // (5 * N), 1, _MOST_LAGS))

    def aic(lags: int) -> float:
        past, present = _regression(runs, lags, most)
        left = present - past @ np.linalg.lstsq(past, present)[0]
        return len(left) * np.linalg.slogdet(left.T @ left)[1] + 2 * lags * N * N

    return runs, min(range(1, most + 1), key=aic)


def _discoveries(p_values: Array) -> Array:
    """The pairs with a discovery at any lag, from p-values (N, N, lags)."""
    off = ~np.eye(len(p_values), dtype=bool)
    kept = np.zeros_like(off)
    kept[off] = (
        (false_discovery_control(p_values[off], axis=None) < FDR).reshape(off.sum(), -1).any(1)
    )
    return kept


def _strongest(weights: Array) -> Graph:
    """From weights (N, lags * N)."""
    sizes = np.abs(weights).reshape(len(weights), -1, len(weights)).max(1)
    return Graph(sizes, sizes > 0)


def granger(runs: list[Any]) -> Graph:
    """Conditional Granger F-tests."""
    p_values = conditional_granger(*_prepared(runs))
    return Graph(-p_values, _discoveries(p_values[..., None]))


def lasso_var(runs: list[Any]) -> Graph:
    """One lasso for each target, tuned by five-fold cross-validation."""
    runs, lags = _prepared(runs)
    past, present = _regression(runs, lags, lags)
    return _strongest(np.array([LassoCV(cv=5).fit(past, target).coef_ for target in present.T]))


def _tigramite(runs: list[Array]) -> PCMCI:
    return PCMCI(DataFrame(dict(enumerate(runs)), analysis_mode="multiple"), ParCorr())


def pcmci(runs: list[Any]) -> Graph:
    """PCMCI with partial correlations."""
    runs, lags = _prepared(runs)
    result = _tigramite(runs).run_pcmci(tau_min=1, tau_max=lags, pc_alpha=0.05)
    strength, p_values = (
        result[name][:, :, 1:].swapaxes(0, 1) for name in ("val_matrix", "p_matrix")
    )
    return Graph(np.abs(strength).max(2), _discoveries(p_values))


def pcmci_plus(runs: list[Any]) -> Graph:
    """PCMCI+, which also finds links inside a step, at its default level of 0.01."""
    runs, lags = _prepared(runs)
    result = _tigramite(runs).run_pcmciplus(tau_min=0, tau_max=lags, pc_alpha=0.01)
    marks, strength = result["graph"].swapaxes(0, 1), np.abs(result["val_matrix"]).swapaxes(0, 1)
    kept = np.isin(marks, ["-->", "o-o", "x-x"]).any(2)
    return Graph(np.where(marks == "<--", 0, strength).max(2), kept)


def var_lingam(runs: list[Any]) -> Graph:
    """VarLiNGAM, pruned by its adaptive lasso. It knows no runs, so they follow each other."""
    runs, lags = _prepared(runs)
    fitted = VARLiNGAM(lags, criterion=None, prune=True).fit(np.concatenate(runs))
    return _strongest(np.hstack(list(fitted.adjacency_matrices_)))


def partial_correlation(runs: list[Any]) -> Graph:
    """Pairs whose normal scores have a squared partial correlation above max(0.02, 7 / K).

    It looks at lag 0 alone, and gives no direction.
    """
    table = np.concatenate(_prepared(runs)[0])
    scores = ndtri(rankdata(table, axis=0) / (len(table) + 1))
    precision = np.linalg.inv(scores.T @ scores + 1e-6 * np.eye(table.shape[1]))
    squares = precision**2 / np.outer(np.diagonal(precision), np.diagonal(precision))
    return Graph(squares, squares > max(0.02, 7 / len(table)))


def stepwise(runs: list[Any]) -> Graph:
    """Forward and backward regression on the others' last values, beside two of a series' own.

    A source must lower the deviance by log(K / 10) + 2 log(N / 2) + 0.01 K. It is ranked by what
    it gains beside the sources that are kept.
    """
    past, present = _regression(_prepared(runs)[0], 2, 2)
    (K, N), products = present.shape, past.T @ past + 1e-6 * np.eye(past.shape[1])
    penalty = np.log(K / 10) + 2 * np.log(N / 2) + 0.01 * K
    gains, kept = np.zeros((N, N)), np.eye(N, dtype=bool)
    for i, (y, moments) in enumerate(zip(present.T, present.T @ past, strict=True)):
        while True:
            deviances = []
            for sources in [kept[i], *(kept[i] ^ np.eye(N, dtype=bool))]:
                used = np.r_[np.flatnonzero(sources), N + i]
                explained = moments[used] @ np.linalg.solve(products[used][:, used], moments[used])
                deviances.append(K * np.log(max(y @ y - explained, 1e-12)))
            signs = np.where(kept[i], -1, 1)
            gains[i] = signs * (deviances[0] - np.array(deviances[1:]))
            margins = signs * (gains[i] - penalty) * (np.arange(N) != i)
            if margins.max() <= 0:
                break
            kept[i, margins.argmax()] ^= True
    return Graph(gains, kept)


OURS = {
    "discover": functools.partial(graphem, AutoGraphEM()),
    "spike-slab": functools.partial(graphem, GraphEM(penalty="spike-slab")),
    "fit": functools.partial(graphem, GraphEM()),
}
PEERS = {
    "Granger": granger,
    "lasso VAR": lasso_var,
    "PCMCI": pcmci,
    "PCMCI+": pcmci_plus,
    "VarLiNGAM": var_lingam,
    "partial": partial_correlation,
    "stepwise": stepwise,
}


def timed(method: str, runs: list[Any]) -> tuple[Graph, float]:
    """A method's graph, and the processor time that it took."""
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        graph = (OURS | PEERS)[method](runs)
    return graph, time.process_time() - start
