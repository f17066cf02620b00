import numpy as np
import pandas as pd
import pytest

from graphem_core import GraphEMWarning, InputError, StateSpaceModel
from graphem_priors import Laplace, Range, Support
from graphem_toolkit import GraphEM


@pytest.fixture(scope="module")
def short(data):
    return data.iloc[:200, :3]


@pytest.fixture(scope="module")
def known():
    identity = np.eye(3)
    return StateSpaceModel(
        transition=identity / 2, transition_covariance=identity, observation_covariance=identity
    )


def quick(**options):
    return GraphEM(noise="state", **options)


def test_integer_columns_are_matched_by_name(short):
    frame = short.set_axis(range(3), axis=1)
    shuffled, estimator = frame[[2, 0, 1]], quick().fit([frame, frame])
    assert estimator.score(shuffled) == estimator.score(frame)
    np.testing.assert_array_equal(quick().fit([frame, shuffled]).transition_, estimator.transition_)


@pytest.mark.filterwarnings("ignore:A trend")  # three copies of a run triple its chance slope
def test_frames_after_an_array_are_matched_by_name(short):
    mixed = quick().fit([short.to_numpy(), short, short.iloc[:, ::-1]])
    assert mixed.names_ == list(short)
    np.testing.assert_array_equal(mixed.transition_, quick().fit([short] * 3).transition_)


def test_a_fit_to_an_array_takes_a_frame_by_position(short):
    estimator = quick().fit(short.to_numpy())
    assert estimator.score(short) == estimator.score(short.to_numpy())


def test_the_choices_under_a_known_model_can_be_passed_back(short, known):
    first = GraphEM(model=known).fit(short)
    again = GraphEM(model=known, noise=first.noise_, weight=first.weight_, lags=first.lags_)
    np.testing.assert_array_equal(again.fit(short).transition_, first.transition_)


def test_a_random_state_object_seeds_the_bootstrap(short):
    one, two = (
        quick(random_state=np.random.RandomState(0)).fit(short).bootstrap(short, 3)
        for _ in range(2)
    )
    pd.testing.assert_frame_equal(one, two)


@pytest.mark.parametrize("scrap", [np.zeros((1, 3)), np.full((3, 3), np.nan)])
def test_scraps_beside_one_long_run_leave_intervals_their_width(short, scrap):
    runs = [short.to_numpy()] + [scrap] * 10
    table = quick(random_state=0).fit(runs).bootstrap(runs, 10).query("source == target")
    # The standard error of a weight from 200 rows is about 0.06.
    assert (table["upper"] - table["lower"]).min() > 0.06


def test_empty_runs_do_not_change_cross_validation(short):
    y = short.to_numpy()
    alone, padded = (quick(criterion="cv").fit(runs) for runs in ([y], [y] + [y[:2] * np.nan] * 4))
    np.testing.assert_allclose(padded.path_["criterion"], alone.path_["criterion"], rtol=1e-3)


@pytest.mark.parametrize("prior", [Laplace(100), Support(np.eye(3, dtype=bool))])
def test_a_required_edge_that_priors_remove_is_reported(short, prior):
    with pytest.warns(GraphEMWarning, match=r"required holds \('lake', 'rain'\)"):
        quick(priors=[prior], required=[("lake", "rain")]).fit(short)


@pytest.mark.parametrize(
    ("column", "fault"),
    [(np.nan, "has no values"), (0.0, "is constant"), (lambda d: 2 * d["rain"], "duplicates")],
)
def test_a_faulty_column_is_named_under_a_known_model(short, known, column, fault):
    with pytest.warns(GraphEMWarning, match=f"'lake' {fault}"):
        GraphEM(model=known).fit(short.assign(lake=column))


def test_states_that_are_never_measured_are_pointed_out(short, known):
    model = known.replace(observation=np.diag([1.0, 1, 0]))
    with pytest.warns(GraphEMWarning, match="rank 2 for 3 states"):
        GraphEM(model=model).fit(short)


def test_runs_stacked_in_one_frame_are_pointed_out(short):
    with pytest.warns(GraphEMWarning, match="taken as one run"):
        quick().fit(pd.concat([short, short]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forbidden": iter([("rain", "river")])}, "forbidden is .*pass a list"),
        ({"required": 5}, "required is 5"),
        ({"lags": np.array([1, 2])}, "lags"),
        ({"lags": 200}, "lags is 200.*at most 199"),
        ({"lags": "auto", "priors": [Laplace(np.ones((3, 3)))]}, "lags is 'auto'"),
        ({"penalty": [Laplace(1)]}, "penalty is"),
        ({"penalty": Laplace}, "penalty is"),
        (
            {"priors": [Range(0.1, 0.5)], "forbidden": [("rain", "lake")]},
            "'rain' -> 'lake'.*forbidden names it",
        ),
    ],
)
def test_an_error_names_the_option_that_was_passed(short, options, message):
    with pytest.raises(InputError, match=message):
        quick(**options).fit(short)


def test_an_error_says_how_to_arrange_the_data(data, short, known):
    with pytest.raises(InputError, match=r"\(runs, steps, series\)"):
        quick().fit(np.ones((2, 4, 30, 3)))
    with pytest.raises(InputError, match=r"pandas\.concat"):
        quick().fit([short["rain"], short["lake"]])
    with pytest.raises(InputError, match=r"data has 5 columns .* model observes 3"):
        GraphEM(model=known).fit(data)
