import numpy as np
import pandas as pd
import pytest

from graphem_core import GraphEMWarning, InputError
from graphem_toolkit import GraphEM
from graphem_toolkit._contexts import estimation
from graphem_toolkit._contexts.structural import Structural


def rows(estimator):
    return estimator.differences_[["kind", "context", "source", "target"]].to_numpy().tolist()


def test_groups_and_a_single_person_differ(compared, edges):
    assert rows(compared) == [["group", "treated", "a", "b"], ["run", "p3", "d", "a"]]
    assert compared.differences_["difference"].tolist() == pytest.approx([0.6, -0.5], abs=0.15)
    assert edges(compared.edges_) == pytest.approx({"ab": 0.3, "cd": 0.5}, abs=0.07)
    assert edges(compared.edges_for(group="control")).keys() == {"cd"}
    assert edges(compared.edges_for(run="p1")).keys() == {"ab", "cd"}
    assert edges(compared.edges_for(run="p3")).keys() == {"ab", "cd", "da"}
    with pytest.raises(InputError, match="the runs are 'p0', 'p1'"):
        compared.edges_for(run="nobody")
    with pytest.raises(InputError, match="the groups are 'control', 'treated'"):
        compared.edges_for(group="placebo")


def test_a_forecast_uses_the_own_graph_of_a_known_run_and_the_group_of_a_new_one(study, compared):
    def slope(past, source, target):
        moved = past.copy()
        moved.loc[moved.index[-1], source] += 1
        return (compared.forecast(moved).mean - compared.forecast(past).mean)[target].item()

    known = study[study["person"] == "p3"][10:]
    new = known.assign(person="new")
    assert slope(known, "d", "a") == pytest.approx(-0.5, abs=0.15)
    assert slope(new, "d", "a") == pytest.approx(0)
    assert slope(new, "a", "b") == pytest.approx(0.6, abs=0.1)
    assert slope(new.drop(columns="arm"), "a", "b") == pytest.approx(0.3, abs=0.07)


def test_subgroups_are_found_and_a_label_that_was_set_aside_is_named(study):
    shoes = study.assign(shoes=np.repeat(["red", "blue"], 600))
    with pytest.warns(GraphEMWarning, match="by='arm' compares them") as caught:
        found = GraphEM(per_run="auto", noise="state").fit(shoes)
    assert len(caught) == 1
    assert found.subgroups_.to_dict() == {f"p{i}": 1 + i % 2 for i in range(12)}
    assert rows(found)[0] == ["group", 2, "a", "b"]


def test_persons_who_merely_vary_make_no_difference_and_no_sure_edge(weights, persons):
    # Over the rows a -> b is 0.15 and clear, and it is larger in the second half of the persons.
    sizes = [-0.4, 0.5, 0.0, 0.3, -0.2, 0.1, 0.7, -0.3, 0.4, 0.2, 0.6, -0.1]
    table = persons([weights(ab=size) for size in sizes], 300)
    pooled = GraphEM(penalty="spike-slab", noise="state").fit(table)
    found = GraphEM(by="half", per_run="auto", noise="state").fit(
        table.assign(half=np.repeat([1, 2], 1800))
    )
    assert "group" not in set(found.differences_["kind"])
    assert pooled.edge_probabilities_[1, 0] > 0.99
    errors = {
        each: each.intervals().query("source == 'a' and target == 'b'") for each in (pooled, found)
    }
    widths = [(table["upper"] - table["lower"]).item() for table in errors.values()]
    assert widths[1] > 3 * widths[0]
    assert GraphEM(per_run="auto", noise="state").fit(table).subgroups_.nunique() == 1


def test_runs_that_are_alike_keep_the_pooled_fit(weights, persons):
    table = persons([weights()] * 8)
    found = GraphEM(per_run="auto", changes="auto", noise="state").fit(table)
    assert found.edges_.equals(GraphEM(penalty="spike-slab", noise="state").fit(table).edges_)
    assert found.edges_for(run="p2").equals(found.edges_)
    assert found.subgroups_.tolist() == [1] * 8


@pytest.mark.parametrize("block", [2, 50])
def test_conditions_may_change_within_a_run(weights, draw, edges, block):
    on = np.arange(600) // block % 2
    table = draw([weights(ab=0.7 * each) for each in on]).assign(light=np.where(on, "on", "off"))
    found = GraphEM(by="light", noise="state").fit(table)
    assert rows(found) == [["group", "on", "a", "b"]]
    assert edges(found.edges_for(group="on"))["ab"] == pytest.approx(0.7, abs=0.1)
    assert found.score(table) > found.score(table.drop(columns="light")) + 0.005


def test_runs_that_are_too_short_for_graphs_of_their_own_are_said_to_be(weights, persons):
    with pytest.warns(GraphEMWarning, match="several runs of 25 rows or more"):
        GraphEM(per_run=True, noise="state").fit(persons([weights()] * 10, 15))


@pytest.mark.parametrize("sizes", [(0, 0, 0.6, 0.6), (0.6, 0.6, 0, -0.6)])
def test_among_four_groups_two_that_are_alike_do_not_differ(weights, persons, edges, sizes):
    table = persons([weights(ab=size) for size in sizes * 3])
    found = GraphEM(by="arm", noise="state").fit(table.assign(arm=np.repeat([*"wxyz"] * 3, 80)))
    assert rows(found) == [["group", "y", "a", "b"], ["group", "z", "a", "b"]]
    assert ("ab" in edges(found.edges_for(group="w"))) == bool(sizes[0])


def test_an_edge_that_a_treatment_brings_is_in_no_other_context(weights, draw, edges):
    tables = [
        draw([weights()] * 50 + [weights(ab=0.6 * (i % 2))] * 50, i).assign(person=i, arm=i % 2)
        for i in range(8)
    ]
    found = GraphEM(by="arm", changes=[50], noise="state").fit(pd.concat(tables, ignore_index=True))
    have = ["ab" in edges(found.edges_for(group=g, time=row)) for g in (0, 1) for row in (0, 99)]
    assert have == [False, False, False, True]


@pytest.mark.filterwarnings("ignore::graphem_core.GraphEMWarning")
def test_a_group_that_is_measured_less_well_has_the_same_graph(weights, draw):
    steps = [weights(aa=0.7, cc=0.7, ab=0.5)] * 100
    tables = [draw(steps, i, 0.3 + 0.9 * (i % 2)).assign(person=i, arm=i % 2) for i in range(12)]
    found = GraphEM(by="arm", noise="state+measurement").fit(pd.concat(tables, ignore_index=True))
    assert found.differences_.empty


def test_a_run_differs_from_the_common_graph_that_is_shown(weights, persons, edges):
    found = GraphEM(per_run="auto", noise="state").fit(
        persons([weights(ab=0.5), weights(da=0.5)], 400)
    )
    assert "c" not in set(found.differences_["source"])
    assert len(found.differences_)
    for row in found.differences_.itertuples():
        own, common = (
            edges(t)[row.source + row.target] for t in (found.edges_for(row.context), found.edges_)
        )
        assert row.difference == pytest.approx(own - common)


def test_a_run_has_no_edge_that_the_user_all_but_rules_out(study):
    found = GraphEM(by="arm", per_run="auto", noise="state", edge_priors={("d", "a"): 1e-15})
    assert rows(found.fit(study)) == [["group", "treated", "a", "b"]]


def test_three_subgroups_in_a_row_are_told_apart(weights, persons):
    table = persons([weights(ab=size, cd=size) for size in (-0.5, 0, 0.5) * 6], 100)
    assert GraphEM(per_run="auto", noise="state").fit(table).subgroups_.tolist() == [1, 2, 3] * 6


@pytest.mark.filterwarnings("ignore::graphem_core.GraphEMWarning")
def test_no_run_is_smoothed_with_own_weights_that_explode_in_a_gap(weights, draw, monkeypatch):
    tables = [draw([weights(aa=0.9, ab=0.5)] * 60, i, 0).assign(person=i) for i in range(8)]
    tables[0]["a"] = 1.2 ** (np.arange(60) - 48.0)
    tables[0].loc[20:35, "a"] = np.nan
    smooth, memories = Structural.smooth, []

    def watched(self, units, parameters):
        memories.extend(own.weights[0, 4] for own in parameters)
        return smooth(self, units, parameters)

    monkeypatch.setattr(Structural, "smooth", watched)
    for halvings, explodes in [(estimation._MOST_HALVINGS, False), (0, True)]:
        monkeypatch.setattr(estimation, "_MOST_HALVINGS", halvings)
        GraphEM(per_run=True, noise="state").fit(pd.concat(tables, ignore_index=True))
        assert (max(memories) ** 60 > 1000) == explodes


def test_a_label_is_named_even_if_the_runs_are_too_short_for_own_graphs(weights, persons):
    table = persons([weights(ab=0.6 * (i % 2)) for i in range(40)], 15)
    labels = {"arm": np.repeat(["x", "y"] * 20, 15), "shoes": np.repeat(["red", "blue"], 300)}
    with pytest.warns(GraphEMWarning, match="by='arm' compares them") as caught:
        GraphEM(per_run="auto", noise="state").fit(table.assign(**labels))
    assert len(caught) == 1


@pytest.mark.parametrize("runs", [["person"], []])
def test_the_first_category_is_the_group_that_others_are_compared_with(study, runs):
    two = study[:200][[*"abcd", "arm", *runs]]
    arm = pd.Categorical(two["arm"], ["treated", "unused", "control"], ordered=True)
    found = GraphEM(by="arm", noise="state").fit(two.assign(arm=arm))
    assert rows(found) == [["group", "control", "a", "b"]]
    assert found.differences_["difference"].item() < 0


def test_a_new_run_is_not_mistaken_for_one_that_starts_alike(study, compared):
    def ahead(run, **labels):
        return compared.forecast(run.assign(**labels)).mean.to_numpy()

    known, other = (study[study["person"] == name].drop(columns="person") for name in ("p3", "p5"))
    assert ahead(known) == pytest.approx(ahead(known, person="p3"))
    assert ahead(known, person="new") == pytest.approx(ahead(known[20:], person="new"))
    alike = pd.concat([known[:1], other[1:]])
    assert ahead(alike) == pytest.approx(ahead(alike, person="new"))
