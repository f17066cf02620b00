"""Columns of words like yes and no, which only the automatic fits take as series unasked."""

import json

import numpy as np
import pytest

from graphem_core import InputError
from graphem_toolkit import AutoGraphEM, GraphEM


@pytest.fixture
def pumped(data):
    table = data[["rain"]].assign(pump=np.where(data["wind"] > 0, "yes", "no"))
    table.to_csv("pumped.csv")
    return table


@pytest.mark.parametrize(
    ("command", "series"),
    [
        ("fit --weight 1", ["rain"]),
        ("fit --weight 1 --columns rain,pump", ["rain", "pump"]),
        ("discover", ["rain", "pump"]),
    ],
)
def test_only_discover_takes_a_switch_unasked(command, series, pumped, graphem):
    assert json.loads(graphem(f"{command} pumped.csv --noise state --json").out)["series"] == series
    forecast = graphem("forecast graphem-results pumped.csv --steps 1").out
    assert ("pump" in forecast) == ("pump" in series)


def test_a_plain_estimator_refuses_the_words(pumped):
    with pytest.raises(InputError, match=r"column 'pump'.* not a real number"):
        GraphEM().fit(pumped)
    assert list(AutoGraphEM(noise="state").fit(pumped).feature_names_in_) == ["rain", "pump"]
