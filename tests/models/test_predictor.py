from pathlib import Path

import pytest

from geoagg import InputError, load_model
from tests.commands import command

STORED = Path(__file__).parents[1] / "stored" / "1"


@pytest.mark.parametrize(
    ("kind", "output"),
    [("fractional", "shares"), ("spatial", "shares"), ("grouped", "probability")],
)
def test_a_predictor_says_what_its_fit_gives(kind, output):
    predictor = load_model(STORED / f"{kind}.json").predictor
    assert predictor.output == output
    assert (predictor.unit_effects is not None) == (kind == "spatial")


@pytest.mark.parametrize("kind", ["broad_choice", "cohort"])
def test_a_fit_that_makes_no_map_is_refused_by_name(kind, tmp_path):
    with pytest.raises(InputError, match=rf"{kind}\.json holds a .*it, which does not predict"):
        command("predict", "--model", STORED / f"{kind}.json", "--out", tmp_path)
