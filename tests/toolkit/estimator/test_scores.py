"""Each term of the score, and the honesty of cross-validation."""

import numpy as np
import pytest
from statsmodels.tsa.api import VAR

from graphem_toolkit import GraphEM
from graphem_toolkit._reproduce.trials import generator
from graphem_toolkit._selection.path import walk as path
from graphem_toolkit._selection.path.folds import without_fold
from graphem_toolkit._selection.path.pilot import fit_pilot
from graphem_toolkit._selection.path.scores import score_edges
from graphem_toolkit._selection.path.search import Search
from graphem_toolkit._task.making import make_task
from graphem_toolkit._task.settings import Settings
from graphem_toolkit.datasets import make_dataset

EXACT = {"observation_covariance": np.zeros((5, 5))}


def test_a_pair_that_shares_its_shocks_scores_half_their_z_beyond_the_threshold(draw):
    Q = np.eye(5)
    Q[0, 3] = Q[3, 0] = 0.6
    data = draw(900, transition=0.5 * np.eye(5), transition_covariance=Q, **EXACT)
    scores = GraphEM(noise="shared-state").fit(data).edge_scores_
    # z is 0.6 * sqrt(900), the threshold 0.1 * sqrt(900), and chance adds a lagged z of about 1.
    np.testing.assert_allclose(scores[[0, 3], [3, 0]], (18 - 3) / 2 + 1, atol=1.5)


def test_a_noise_model_that_fits_far_worse_has_no_say_in_the_scores(data, pose):
    task, _ = pose(data)
    plain, _, noisy, *_ = task.noises
    good, bad = fit_pilot(task, noisy), fit_pilot(task, plain)
    alone = score_edges(task, [good], None)
    assert np.abs(score_edges(task, [bad], None) - alone).max() > 1
    hopeless = bad._replace(criterion=good.criterion + data.size)
    np.testing.assert_allclose(score_edges(task, [hopeless, good], None), alone, atol=1e-6)


def test_a_kept_edge_that_the_pilot_missed_scores_half_its_z(draw, pose, truth):
    task, settings = pose(draw(**EXACT), noise="state")
    found = Search.plan(task, settings).run(task)
    (pilot,) = found.pilots
    blind = pilot._replace(evidence=pilot.evidence._replace(weights=0 * truth))
    scores = score_edges(task, [blind], found.refit)
    # The only parent of rain is its own past, so a regression on that alone gives its z.
    z = VAR(task.runs[0][:, [0, 4]]).fit(1, trend="n").tvalues[0, 0]
    assert scores[0, 0] == pytest.approx(z / 2, rel=0.1)
    assert (scores[truth != 0] > 2).all()


def test_the_pilot_of_a_fold_never_sees_the_fold(data, monkeypatch):
    unseen = []

    def watched(task, noise):
        (run,) = task.runs
        unseen.append(np.r_[np.isnan(run).all(1), np.ones(100 - len(run), bool)])
        return fit_pilot(task, noise)

    monkeypatch.setattr(path, "fit_pilot", watched)
    GraphEM(criterion="cv", noise="state").fit(data.iloc[:100, :3])
    np.testing.assert_array_equal(unseen, np.repeat(np.eye(5, dtype=bool), 20, axis=1))


def test_a_pilot_does_not_run_away_in_the_last_fold():
    data = make_dataset("C", seed=generator(0, "C", 29))
    task = make_task(
        [data.y], Settings(model=data.start), names=[*range(16)], aside=[], known=data.start
    )
    pilot = fit_pilot(without_fold(task, 4, cut=False), task.noises[0])
    assert pilot.model.spectral_radius < 1.05
