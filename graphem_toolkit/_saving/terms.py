"""The fitted terms and the rivals in a file of any version. Reading trusts nothing."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from graphem_core import InputError, StateSpaceModel
from graphem_core._checks import Array
from graphem_toolkit._common.arrays import shortened
from graphem_toolkit._common.node import Node
from graphem_toolkit._selection import Rival
from graphem_toolkit._terms.features import Feature
from graphem_toolkit._terms.fitted import (
    DELAY,
    LINEAR,
    NO_PARTNER,
    PLACE,
    SHOWN,
    STATUSES,
    UNSHOWN,
    Curve,
    FittedTerms,
    by_lag,
)

# The columns of the table, with their types. A float may be missing, except for the weight.
_COLUMNS: dict[str, Any] = {
    "target": int,
    "lag": int,
    "source": int,
    "partner": int,
    "form": str,
    "weight": float,
    "z": float,
    "probability": float,
    "directed": bool,
    "share": float,
    "status": str,
}
_OF_SOURCE = ("mean", "scale", "lowest", "highest")


def encode_terms(terms: FittedTerms, rivals: list[Rival]) -> dict[str, Any]:
    """The keys `terms` and `rivals`."""
    curves = [
        {"row": row.Index}
        | {key: getattr(row.curve.feature, key) for key in (*_OF_SOURCE, "projection", "signature")}
        | {"coefficients": row.curve.coefficients, "covariance": row.curve.covariance}
        for row in terms.nonlinear.itertuples()
    ]
    chances, blocks = terms.probabilities, terms.covariances
    return {
        "terms": {
            "rows": {key: terms.rows[key].tolist() for key in _COLUMNS},
            "n_lags": terms.n_lags,
            "curves": curves,
            "probabilities": None if chances is None else shortened(chances),
            "shock_covariance": shortened(terms.shock_covariance),
            "covariances": None if blocks is None else [block.ravel() for block in blocks],
        },
        "rivals": [
            {"description": one.description, "weight": one.weight, "pairs": shortened(one.pairs)}
            for one in rivals
        ],
    }


def decode_terms(root: Node, N: int, model: StateSpaceModel) -> dict[str, Any]:
    """The result's `terms` and what goes with them. The model has N series, and then drivers."""
    version, fit, p = root["version"].value, root["fit"], model.n_lags
    n_inputs = model.n_inputs // (p + 1)
    M = model.n_states + n_inputs
    if version == 1 or (version == 2 and root["findings"].value is None):
        if M != N:
            raise InputError("model is not one that a fit could have learned")
        scores = fit["scores"].array((N, N * p))
        structure, shocks = by_lag(model.transition), model.transition_covariance
        return {"terms": _with_kurtosis(FittedTerms.from_arrays(structure, shocks, scores), fit)}
    if version == 2:
        node = numbers = root["findings"]
        terms, rivals = _from_findings(node, N, n_inputs, (M, p + 1, M)), []
    else:
        node, numbers = root["terms"], fit
        if (scores := fit["scores"].array()).shape not in ((N, N), (N, N * p)):
            raise InputError(f"fit.scores has shape {scores.shape}, not {(N, N)} or {(N, N * p)}")
        if not p <= (n_lags := node["n_lags"].of(int)) <= max(p, sum(fit["n_steps"].read([int]))):
            raise InputError("terms.n_lags does not suit the model")
        chances, rows = node["probabilities"], _rows(node, N, n_inputs, M, p, n_lags)
        terms = FittedTerms(
            rows=rows,
            n_lags=n_lags,
            n_inputs=n_inputs,
            scores=scores.reshape(N, -1, N),
            probabilities=None if chances.value is None else _shares(chances, (N, N)),
            shock_covariance=node["shock_covariance"].array((M, M)),
            covariances=None,
        )
        rivals = [_rival(entry, N) for entry in root["rivals"].entries()]
    floor = None if terms.probabilities is None else numbers["min_share"].number()
    if not 0 <= (floor or 0) < 1:
        raise InputError(f"{numbers.place}.min_share is not between 0 and 1")
    return {
        "terms": _with_kurtosis(_with_covariances(terms, node), fit),
        "rivals": rivals,
        "min_share": floor,
        "n_esteps": numbers["n_esteps"].of(int),
    }


def _from_findings(node: Node, N: int, n_inputs: int, shape: tuple[int, int, int]) -> FittedTerms:
    """Version 2 held an array over all pairs for each column of the table."""
    M, L, _ = shape
    structure, z = node["structure"].array(shape), []
    groups = [("weights", "z", N), ("input_weights", "input_z", n_inputs)]
    for weights, scores, n in [*groups, ("loadings", "loading_z", M - N - n_inputs)]:
        node[weights].array((N, L, n))  # the last two only repeat a part of the structure
        z.append(node[scores].array((N, L, n)))
    return FittedTerms.from_arrays(
        structure,
        node["shock_covariance"].array((M, M)),
        node["scores"].array((N, N)),
        n_inputs=n_inputs,
        edges=node["weights"].array(),
        z=np.concatenate(z, 2),
        probabilities=_shares(node["probabilities"], (N, N)),
        shares=_shares(node["shares"], (N, N)),
        undirected=_shares(node["undirected"], (N, N)) > 0,
        weak=_shares(node["weak"], (N, N)) > 0,
        echoes=_shares(node["echoes"], (N, N)) > 0,
    )


def _rows(node: Node, N: int, n_inputs: int, M: int, p: int, n_lags: int) -> pd.DataFrame:
    table = node["rows"]
    columns = {key: np.array(table[key].read([kind]), kind) for key, kind in _COLUMNS.items()}
    if len({len(column) for column in columns.values()}) > 1:
        raise InputError(f"the columns of {table.place} differ in length")
    rows = pd.DataFrame(columns | {"curve": None})
    for entry in node["curves"].entries():
        if (i := entry["row"].of(int)) not in rows.index:
            raise InputError(f"{entry.place}.row is no row of the table")
        rows.at[i, "curve"] = _curve(entry, rows.loc[i])
    among, linear = (rows["target"] < N) & (rows["source"] < N), rows["curve"].isna()
    late = rows["form"] == DELAY
    possible = (
        rows["target"].isin([*range(N), *range(N + n_inputs, M)])
        & rows["source"].between(0, M - 1)
        & np.where(late, rows["lag"].between(1, n_lags), rows["lag"].between(0, p))
        & rows["partner"].between(NO_PARTNER, np.where(linear, NO_PARTNER, N - 1))
        & rows["status"].isin(STATUSES)
        & np.isfinite(rows["weight"])
        & rows["probability"].fillna(0).between(0, 1)
        & (linear == ((rows["form"] == LINEAR) | late))
        & ((linear & ~late) | (among & (rows["lag"] > 0)))
        & (among | (rows["directed"] & rows["status"].isin([SHOWN, UNSHOWN])))
        & ((rows["target"] < N) | (rows["status"] == UNSHOWN))
        & ~rows.duplicated([*PLACE, "form", "partner"])
    )
    if not possible.all():
        raise InputError(f"row {possible.argmin()} of {table.place} is no term of the model")
    return rows


def _curve(node: Node, row: Any) -> Curve:
    sources = tuple(int(row[key]) for key in ("source", "partner") if row[key] != NO_PARTNER)
    projection = node["projection"].array()
    source: dict[str, Any] = {key: node[key].array((len(sources),)) for key in _OF_SOURCE}
    ranged = np.all((source["scale"] > 0) & (source["lowest"] <= source["highest"]))
    if projection.ndim != 2 or not (sources and ranged):
        raise InputError(f"{node.place} does not describe a feature")
    feature = Feature(
        name=row["form"],
        plugin=None,
        sources=sources,
        projection=projection,
        signature=node["signature"].array(),
        **source,
    )
    n = feature.n_columns
    return Curve(feature, node["coefficients"].array((n,)), node["covariance"].array((n, n)))


def _rival(node: Node, N: int) -> Rival:
    if not 0 <= (weight := node["weight"].number()) <= 1:
        raise InputError(f"{node.place}.weight is not between 0 and 1")
    return Rival(node["description"].of(str), weight, _shares(node["pairs"], (N, N)) > 0)


def _shares(node: Node, shape: tuple[int, ...]) -> Array:
    if not np.all(((array := node.array(shape)) >= 0) & (array <= 1)):
        raise InputError(f"{node.place} is not between 0 and 1")
    return array


def _with_covariances(terms: FittedTerms, node: Node) -> FittedTerms:
    blocks = None
    if node["covariances"].value is not None:
        entries, counts = node["covariances"].entries(), np.count_nonzero(terms.structure, (1, 2))
        if len(entries) != len(counts):
            raise InputError(f"{node.place}.covariances does not suit the model")
        blocks = [b.array((n * n,)).reshape(n, n) for b, n in zip(entries, counts, strict=True)]
    if not all(map(_is_definite, [terms.shock_covariance, *(blocks or [])])):
        raise InputError(f"a covariance of {node.place} is not positive definite")
    return attrs.evolve(terms, covariances=blocks)


def _with_kurtosis(terms: FittedTerms, fit: Node) -> FittedTerms:
    """Earlier releases did not measure it."""
    if fit.value.get("kurtosis") is None:
        return terms
    return attrs.evolve(terms, kurtosis=fit["kurtosis"].array((terms.n_series,)))


def _is_definite(matrix: Array) -> bool:
    """Up to rounding, in any units."""
    if np.any((variances := np.diagonal(matrix)) <= 0):
        return False
    with np.errstate(all="ignore"):
        scaled = matrix / np.sqrt(variances) / np.sqrt(variances)[:, None]
    return bool(np.all(np.abs(scaled) < 2) and np.all(np.linalg.eigvalsh(scaled) > -1e-6))
