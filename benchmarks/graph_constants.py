"""What the constants of the averaging give on a family that had no say in them. Part of graphs.py.

Each set's candidates and stretches are fitted once, and are then weighed under each setting. A fit
is kept by its rival and its rows alone, so it has the floor of the first setting that needed it.
"""

import argparse
import contextlib
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from graph_data import CONDITIONS, f1, family, known_names, known_set
from joblib import Parallel, delayed
from tables import markdown

from graphem_toolkit import AutoGraphEM
from graphem_toolkit._selection.posterior import averaging, criterion, opinions, pruning, route

# The shipped value comes first.
GRID = {
    (criterion, "_MISFIT"): [0.03, 0.015, 0.06],
    (criterion, "_SERIES_A_DRIVER"): [50, 10, 250],
    (pruning, "_OF_STRONGEST"): [2 / 3, 1 / 3, 1],
    (opinions, "_TRUST"): [3.5, 0, 7],
    (opinions, "_DOUBT"): [0.3, 0],
}


class _Scored(Exception):
    """Ends a fit once its candidates have been weighed."""


@contextlib.contextmanager
def _remembering(holder: object, name: str, key: object) -> Iterator[None]:
    function, answers = getattr(holder, name), {}

    def remembered(*arguments: object, **options: object) -> object:
        if (place := key(*arguments)) not in answers:
            # The arguments are kept so that no id is used again.
            answers[place] = function(*arguments, **options), arguments
        return answers[place][0]

    with mock.patch.object(holder, name, remembered):
        yield


def _scores(folder: Path) -> dict[tuple[float, ...], float]:
    """The F1 of the pairs of one set, under each setting."""
    (runs, truth), scores = known_set(folder, CONDITIONS[0]), {}

    def weigh(search: averaging.Fitter, candidates: object, task: object) -> None:
        for setting in itertools.product(*GRID.values()):
            with contextlib.ExitStack() as stack:
                for (module, name), value in zip(GRID, setting, strict=True):
                    stack.enter_context(mock.patch.object(module, name, value))
                lags = max(each.spec.lags for each in candidates)
                search.temperature = criterion.temperature(candidates[0].spec.task.n_rows, lags)
                found = averaging.average(search, candidates, task).marginals
            kept = (found.edges.probabilities > 0.5) & (found.shares >= pruning.FLOOR)
            scores[setting] = f1(truth | truth.T, kept | kept.T)
        raise _Scored

    def stretch(_: object, rival: object, task: object, __: float) -> object:
        return id(rival), np.concatenate(task.runs).tobytes()

    with (
        _remembering(averaging.Fitter, "adapt", stretch),
        _remembering(averaging, "marginals", lambda _, fit, *__: (id(fit), pruning._OF_STRONGEST)),
        _remembering(opinions, "_stepwise", lambda task, *_: np.concatenate(task.runs).tobytes()),
        _remembering(averaging, "inclusion", lambda quadratic, *_: id(quadratic)),
        mock.patch.object(route, "average", weigh),
        warnings.catch_warnings(action="ignore"),
        contextlib.suppress(_Scored),
    ):
        AutoGraphEM(n_jobs=1).fit(runs)
    return scores


def left_out(options: argparse.Namespace) -> None:
    """The F1 of pairs of each family, under the constants that suit all the other families best."""
    if not (names := known_names(options)):
        return
    rows = Parallel(options.jobs)(delayed(_scores)(options.known_graphs / name) for name in names)
    families = pd.DataFrame(rows).groupby(np.array([family(name) for name in names])).mean()
    best = {name: families.drop(name).mean().idxmax() for name in families.index}
    table = pd.DataFrame(
        {
            "as shipped": families.iloc[:, 0],
            "left out": {name: families.loc[name][setting] for name, setting in best.items()},
        }
    )
    table.loc["mean"] = table.mean()
    print(markdown(table.rename_axis("F1 of pairs"), 2))
    print("Chosen:", pd.Series(best).value_counts().to_dict(), "\n")
    for k, (_, name) in enumerate(GRID):
        means = families.mean().groupby([setting[k] for setting in families.columns]).mean()
        print(f"Mean by {name}:", means.round(3).to_dict(), "\n")
