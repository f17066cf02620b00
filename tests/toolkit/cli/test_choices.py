"""From the flags for priors, averaging and terms to the settings of a fit."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from graphem_core import InputError
from graphem_toolkit import GraphEM, load_model
from graphem_toolkit._cli.choices import make_settings
from graphem_toolkit._cli.options import Estimating


@pytest.mark.parametrize(
    "text",
    [
        "source,target,probability\nrain,flow,0.9\n",
        "Target;Source;Probability;Why\nflow;rain;0,9;upstream\n",
    ],
)
def test_edge_priors_are_read_from_a_list(text, graphem):
    Path("priors.csv").write_text(text)
    graphem("fit data.csv --noise state --edge-priors priors.csv --no-average")
    loaded = load_model("graphem-results")
    assert (loaded.edge_priors, loaded.average) == ({("rain", "flow"): 0.9}, False)


def test_edge_priors_are_read_from_a_matrix_with_empty_cells(graphem):
    Path("priors.csv").write_text(",rain,flow,wind\nrain,,,\nflow,0.9,,0.01\nwind,,,\n")
    graphem("fit data.csv --noise state --edge-priors priors.csv")
    given = load_model("graphem-results").edge_priors
    assert given.stack().dropna().to_dict() == {("flow", "rain"): 0.9, ("flow", "wind"): 0.01}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("rain,flow,high\nflow,rain,0.1", "'high' is no probability"),
        ("rain,flow,0.1\nflow,rain,high", "flow,rain,high"),
        ("rain,flow,0.1\nrain,flow,0.2", "two rows for rain -> flow"),
        ("rain,flow,90", "--edge-priors has 90"),
        (",flow,0.5", "lacks names"),
    ],
)
def test_a_faulty_row_of_edge_priors_is_named(rows, message, refusal):
    Path("priors.csv").write_text(f"source,target,probability\n{rows}\n")
    assert message in refusal("fit data.csv --edge-priors priors.csv")


@pytest.mark.parametrize("given", [0.5, "near", {"a": 0.5}, {("a", "b"): [0.5]}, np.ones(3) / 2])
def test_edge_priors_of_another_form_are_refused(given, data):
    with pytest.raises(InputError, match="edge_priors is a"):
        GraphEM(edge_priors=given).fit(data)


@pytest.mark.parametrize(
    ("typed", "terms"),
    [
        (None, "auto"),
        (["off"], None),
        (["auto,distance"], ["auto", "distance"]),
        (
            ["hinge:at=[0,1],soft=true, distance", "b"],
            ["hinge:at=[0,1],soft=true", "distance", "b"],
        ),
    ],
)
def test_commas_part_terms_but_not_their_parameters(typed, terms):
    runs = [pd.DataFrame(columns=["a"])]
    assert make_settings(Estimating(terms=typed), runs, 0, automatic=True).terms == terms
