"""Effects, against simulated interventions."""

import numpy as np
import pytest
from statsmodels.api import OLS
from statsmodels.tsa.api import VAR

from graphem_core import InputError
from graphem_toolkit import GraphEM, load_model, save_model

pytestmark = pytest.mark.filterwarnings("ignore:.*discover handle this")
Z_90 = 1.6449


def by_pair(table):
    return table.set_index(["source", "target"])


def test_total_and_direct_effects_are_those_of_simulated_interventions(loop, loop_fit):
    table = loop_fit[1].effects(6)
    assert list(table) == ["source", "target", "direct", "indirect", "total", "lower", "upper"]
    assert len(table) == 12
    for row in table.itertuples():
        others = set("zabc") - {row.source, row.target}
        assert row.total == pytest.approx(loop.effect(row.source, 6)[row.target], abs=0.06)
        direct = loop.effect(row.source, 6, kept=others)[row.target]
        assert row.direct == pytest.approx(direct, abs=0.06 * bool(direct))
        assert row.direct + row.indirect == pytest.approx(row.total)
    assert not table.query("target == 'z'").iloc[:, 2:].any(axis=None)
    assert sum("no common cause was left out" in note for note in table.attrs["notes"]) == 1


def test_after_one_step_an_effect_is_a_weight_with_its_error_in_the_datas_units(loop):
    data = loop.table(2000) * [1e-3, 1, 50, 1e4]
    estimator, peer = GraphEM(penalty=None, noise="shared-state").fit(data), VAR(data).fit(1)
    for row in estimator.effects(1).itertuples():
        error = peer.stderr.loc[f"L1.{row.source}", row.target]
        weight = peer.params.loc[f"L1.{row.source}", row.target]
        assert row.total == pytest.approx(weight, abs=error / 5)
        assert (row.upper - row.total) / Z_90 == pytest.approx(error, rel=0.05)


def test_intervals_cover_nine_in_ten_under_heavy_tails(world):
    chain = world(
        a=lambda now, past: 0.5 * past[-1]["a"],
        b=lambda now, past: 0.4 * past[-1]["b"] + 0.6 * past[-1]["a"],
        c=lambda now, past: 0.3 * past[-1]["c"] + 0.5 * past[-1]["b"],
    )
    # One fit holds 40 such chains, side by side.
    data, chains = np.hstack(list(chain.run(500, 40, law="laplace").values())), np.arange(40)
    possible = np.kron([[1, 0, 0], [1, 1, 0], [0, 1, 1]], np.eye(40))
    absent = [(source, target) for target, source in np.argwhere(possible == 0).tolist()]
    estimator = GraphEM(penalty=None, noise="state", forbidden=absent).fit(data)
    table, covered = by_pair(estimator.effects(sources=range(80))), []
    for source, target in [(0, 1), (0, 2), (1, 2)]:
        rows = table.loc[list(zip(40 * source + chains, 40 * target + chains, strict=True))]
        truth = chain.effect("abc"[source], 10)["abc"[target]]
        covered.append((rows["lower"] < truth) & (truth < rows["upper"]))
    assert 0.85 <= np.mean(covered) <= 0.95


def test_an_input_is_a_source_and_its_error_is_that_of_least_squares(world):
    data = world(
        u=lambda now, past: 0.9 * past[-1]["u"],
        a=lambda now, past: 0.6 * past[-1]["a"] + 0.5 * now["u"] - 0.3 * past[-1]["u"],
    ).table(3000) * [10, 1]
    row = GraphEM(inputs=["u"], noise="state").fit(data).effects(200).iloc[0]
    X = np.c_[data["a"][:-1], data["u"][1:], data["u"][:-1], np.ones(2999)]
    peer = OLS(data["a"].to_numpy()[1:], X).fit()
    memory, gain = peer.params[0], peer.params[1:3].sum()
    gradient = np.array([gain / (1 - memory), 1, 1, 0]) / (1 - memory)
    assert (row["source"], row["target"], row["indirect"]) == ("u", "a", 0)
    assert row["total"] == pytest.approx(gain / (1 - memory), rel=0.01)
    error = np.sqrt(gradient @ peer.cov_params() @ gradient)
    assert (row["upper"] - row["total"]) / Z_90 == pytest.approx(error, rel=0.05)


def test_an_unknown_arrow_gives_the_range_over_both_directions(tied_fit):
    data, estimator = tied_fit
    now, later = by_pair(estimator.effects(0)), by_pair(table := estimator.effects(1))
    for source, target in ("ab", "ba"):
        peer = OLS(data[target], data[source]).fit().conf_int(0.1)
        assert now.loc[(source, target), "lower"] == pytest.approx(0, abs=1e-9)
        assert now.loc[(source, target), "upper"] == pytest.approx(peer.iloc[0, 1], rel=0.005)
    assert later.loc[("a", "c"), ["lower", "upper"]].tolist() == pytest.approx([0, 0.5], abs=0.04)
    assert later.loc[("b", "c"), ["lower", "upper"]].tolist() == pytest.approx([0.6] * 2, abs=0.05)
    assert any("cannot tell the direction" in note for note in table.attrs["notes"])


def test_a_curve_counts_with_its_shape_and_not_its_mean_slope(bent, bent_fit):
    table = by_pair(bent_fit[1].effects(5))
    truth = bent.effect("a", 5, n_paths=20_000)
    assert truth["b"] > 0.6
    for name in "bc":
        row = table.loc["a", name]
        assert row["total"] == pytest.approx(truth[name], abs=0.1)
        assert 0.02 < row["upper"] - row["total"] < 0.15
    assert table.loc[("a", "b"), "indirect"] == table.loc[("a", "c"), "direct"] == 0


def test_an_impulse_response_follows_the_curve_too(bent, bent_fit):
    usual = bent.run(44, 20_000)
    moved = bent.run(44, 20_000, change={"a": lambda k, x: x + (k == 40)})
    table = bent_fit[1].impulse_responses(3, shocks="a")
    truth = np.concatenate([np.mean(moved[name] - usual[name], 1)[40:] for name in "abc"])
    np.testing.assert_allclose(table["mean"], truth, atol=0.06)
    assert table.equals(bent_fit[1].impulse_responses(3, shocks="a"))


def test_logarithms_and_changes_are_undone(world, tmp_path):
    changes = world(a=lambda now, past: 0.0, b=lambda now, past: 0.5 * past[-1]["a"]).table(3000)
    # A walk that is held higher changes once, and leaves its follower higher for good.
    walks = GraphEM(baseline="difference", noise="state").fit(changes.cumsum())
    assert by_pair(walks.effects()).loc[("a", "b"), "total"] == pytest.approx(0.5, abs=0.03)
    # b is 2000 (a / 50)^0.5, which rises by 20 for each unit at a = 50.
    data = np.exp(0.1 * changes) * [50, 2000]
    save_model(GraphEM(transform="log", noise="state").fit(data), tmp_path / "model.json")
    table = load_model(tmp_path).effects()
    assert by_pair(table).loc[("a", "b"), "total"] == pytest.approx(20, rel=0.06)
    assert any("typical values, a = " in note for note in table.attrs["notes"])


def test_the_effect_of_a_logarithm_through_a_curve_is_a_rate(world):
    data = world(a=lambda now, past: 0.0, b=lambda now, past: 3 * np.tanh(past[-1]["a"])).table(800)
    estimator = GraphEM(transform={"a": "log"}, terms=["curve"], noise="state", baseline=None)
    table = estimator.fit(data.assign(a=np.exp(0.3 * data["a"]))).effects(1, sources="a")
    mean_slope = np.mean(3 / np.cosh(data["a"]) ** 2)
    assert table["total"].item() == pytest.approx(mean_slope / 0.3, rel=0.08)


@pytest.fixture(scope="module")
def ring(world):
    """Six series in a ring, and a table of them with and without mild measurement noise."""
    pairs = zip("abcdef", "fabcde", strict=True)
    ring = {i: lambda now, past, i=i, j=j: 0.45 * past[-1][i] + 0.3 * past[-1][j] for i, j in pairs}
    data = world(**ring).table(800)
    return world(**ring), data, data + 0.6 * np.random.default_rng(1).normal(size=data.shape)


@pytest.mark.parametrize("penalty", ["spike-slab", "adaptive"])
def test_intervals_allow_for_measurement_noise_that_is_only_hinted_at(ring, penalty, tmp_path):
    system, clean, noisy = ring
    estimator = GraphEM(penalty=penalty).fit(noisy * [1, 10, 1, 0.1, 1, 1])
    assert estimator.noise_ == "state"
    save_model(estimator, tmp_path / "model.json")
    table = load_model(tmp_path).effects()
    assert any("hint at some" in note for note in table.attrs["notes"])
    neighbours = by_pair(table).loc[list(zip("abcdef", "bcdefa", strict=True))]
    neighbours = neighbours.div([10, 0.1, 0.1, 10, 1, 1], axis=0)
    truth, mean = system.effect("a", 10)["b"], neighbours.mean()
    assert mean["total"] + (mean["total"] - mean["lower"]) < truth < mean["upper"] < 1.4 * truth
    sizes = estimator.impulse_responses(0, shocks="a").iloc[0]
    assert 0.7 < sizes["lower"] < 1 < 1.1 < sizes["mean"]
    notes = GraphEM(penalty=penalty).fit(clean).effects().attrs["notes"]
    assert not any("hint at some" in note for note in notes)


def test_the_error_of_declared_noise_counts_once(ring):
    estimator = GraphEM(penalty="spike-slab", noise="state+measurement").fit(ring[2])
    edges = by_pair(estimator.edges_.query("source != target"))
    table = by_pair(estimator.effects(1)).loc[edges.index]
    errors = (table["upper"] - table["total"]) / Z_90
    np.testing.assert_allclose(errors, edges["weight"] / edges["z"], rtol=0.05)


def test_a_unit_that_is_far_beyond_the_data_has_a_note(loop):
    estimator = GraphEM(penalty=None, noise="state").fit(
        (data := loop.table(300)) * [0.01, 1, 1, 1]
    )
    expected = f"z ({100 / data['z'].std(ddof=0):.0f} standard deviations)"
    assert any(expected in note for note in estimator.effects().attrs["notes"])
    assert not any("far beyond" in note for note in estimator.effects(sources="a").attrs["notes"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sources": "y"}, "sources names 'y', but the series are 'z', 'a'"),
        ({"n_steps": -1}, "n_steps"),
        ({"n_steps": 10**13}, "memory"),
        ({"level": 90}, "level is 90"),
    ],
)
def test_bad_arguments_are_named(loop_fit, options, words):
    with pytest.raises(InputError, match=words):
        loop_fit[1].effects(**options)
