import numpy as np
import pandas as pd
import pytest

import geoagg

UNITS = pd.DataFrame({"id": ["01", "02"]})
AREA = pd.Series(1e6, ["01", "02"])
TEXT = """id;From;To;area (ha)
1;wood;wood;40,5
1;wood;corn;10
1;other;soy;5
1;corn;other;2
2;corn;corn;30
"""


def read(tmp_path, text=TEXT, **options):
    (tmp_path / "t.csv").write_text(text)
    return geoagg.read_statistics(tmp_path / "t.csv", UNITS, id="id", **options)


def test_totals_are_the_flows_into_each_class_and_no_row_is_zero(tmp_path):
    statistics = read(tmp_path)
    table = statistics.to_shares(AREA).table
    assert list(table) == ["wood", "corn", "soy"]
    assert table.to_numpy() == pytest.approx(np.array([[0.405, 0.1, 0.05], [0, 0.3, 0]]))
    flows = statistics.flows_in(None).set_index(["unit", "origin", "class"])["area"]
    assert flows["01", "corn", "other"] == 2e4
    assert len(flows) == 5


def test_classes_can_be_chosen_and_added(tmp_path):
    statistics = read(tmp_path, classes=["crops=corn+soy"])
    assert statistics.to_shares(AREA).table["crops"].tolist() == pytest.approx([0.15, 0.3])
    assert statistics.flows_in(None)["within"].tolist() == ["other"] * 3 + ["crops"] * 2


def test_a_withheld_flow_leaves_its_total_unknown(tmp_path):
    shares = read(tmp_path, TEXT + "2;wood;soy;(D)\n2;corn;soy;3\n").to_shares(AREA)
    assert np.isnan(shares.table.loc["02", "soy"])
    assert shares.sources.loc["02", "soy"] == "withheld"


def test_a_second_row_for_a_flow_is_refused(tmp_path):
    with pytest.raises(geoagg.InputError, match="never summed"):
        read(tmp_path, TEXT + "2;corn;corn;31\n")


def test_rates_are_refused(tmp_path):
    with pytest.raises(geoagg.InputError, match="must be areas"):
        read(tmp_path, "id,from,to,p\n1,a,a,0.9\n1,a,b,0.1\n2,b,b,1\n", values="share")


def test_the_columns_may_still_be_used_as_any_others(tmp_path):
    statistics = read(tmp_path, columns={"class": "to"}, where={"from": "wood"})
    assert statistics.classes == ("wood", "corn")
    assert statistics.flows_in(None) is None


def test_periods_are_not_transitions(tmp_path):
    text = "id,from,to,corn\n1,2010,2012,3\n2,2010,2012,4\n"
    assert read(tmp_path, text, classes=["corn"], values="ha").flows_in(None) is None
