"""Numbers that pass for areas, and areas that pass for something else."""

import numpy as np
import pandas as pd
import pytest

from geoagg import GeoaggWarning, InputError, read_statistics
from tests.statistics.advice import advised, after_advice, hectares
from tests.statistics.samples import frame, write

UNITS = frame("id a b c d")


@pytest.mark.parametrize(
    "header",
    [
        "id,,Area,,Yield\n,2019,2020,2019,2020\na,1,2,3,4\n",
        "id,,Area,,,Yield,\n,2018,2019,2020,2018,2019,2020\na,1,2,3,4,5,6\n",
        ",Yield,,Area,id\n2020-21,2019-20,2020-21,2019-20,\n4,3,2,1,a\n",
    ],
)
def test_a_merged_heading_that_is_not_over_its_first_column_is_refused(tmp_path, header):
    with pytest.raises(InputError, match="unclear which columns"):
        hectares(write(tmp_path, header), UNITS, values="ha", year=2019, classes="rice")


def test_the_first_block_of_columns_needs_no_heading(tmp_path):
    path = write(tmp_path, "id,,,Yield,\n,2019,2020,2019,2020\na,1,2,3,4\n")
    assert hectares(path, UNITS, values="ha", year=2020, classes="rice") == {"rice": {"a": 2}}


def test_a_flagged_year_is_still_a_heading(tmp_path):
    path = write(tmp_path, "id,Area,,Yield,\n,2019,2020 p,2019,2020 p\na,1,2,3,4\n")
    assert hectares(path, UNITS, values="ha", year=2020, classes="rice") == {"rice": {"a": 2}}


def test_flagged_figures_are_used_as_they_stand(tmp_path):
    path = write(tmp_path, "id,corn,rye\na,1 200 p,1\nb,30.5 (e),2\nc,40*,7\nd,50 [r],4\n")
    assert hectares(path, UNITS, values="ha")["corn"] == {"a": 1200, "b": 30.5, "c": 40, "d": 50}


@pytest.mark.parametrize("cells", [("<5", "<5", "9"), ("2 ha", "3 ha", "4 ha"), ("2 k", "3", "4")])
def test_a_class_is_not_dropped_for_what_stands_beside_its_figures(tmp_path, cells):
    path = write(tmp_path, "id,corn,rye\na,{},1\nb,{},2\nc,{},7\n".format(*cells))
    with pytest.raises(InputError, match="under 'corn', which is not a number"):
        hectares(path, UNITS, values="ha")


@pytest.mark.parametrize(
    ("title", "codes"), [("PROV", "7 3 9 4"), ("alue", "07 13 09 04"), ("alue", "11 12 11 31")]
)
def test_codes_are_refused_by_their_header_their_zeros_or_the_ids(title, codes):
    table = frame("id,corn 1101,30 1201,70 1102,5 3101,9").assign(**{title: codes.split()})
    assert list(after_advice("has codes under", table, table[["id"]], values="ha")) == ["corn"]


@pytest.mark.parametrize("codes", [np.repeat([3, 8, 21], 10), range(101, 131), [52, 17, 33] * 10])
def test_numbers_that_run_like_codes_are_warned_of(codes):
    areas = np.random.default_rng(0).lognormal(3, 1, 30).round() + 1
    table = frame("id " + " ".join(f"u{i}" for i in range(30))).assign(alue=codes, corn=areas)
    with pytest.warns(GeoaggWarning, match="under 'alue' in") as said:
        read_statistics(table, table[["id"]], id="id", values="ha")
    found = hectares(table, table[["id"]], values="ha", **advised(str(said[0].message)))
    assert list(found) == ["corn"]


@pytest.mark.parametrize(
    ("words", "size"),
    [
        *(("10³ ha", 1e3), ("10^4 ha", 1e4), ("1e3 ha", 1e3), ("th. ha", 1e3), ("1000 hm2", 1e3)),
        *(("ten thousand hectares", 1e4), ("100 000 ha", 1e5), ("1,000,000 ha", 1e6)),
    ],
)
def test_a_scale_is_read_whole(tmp_path, words, size):
    path = write(tmp_path, f'id,"corn ({words})"\na,2\n')
    assert hectares(path, UNITS, classes="corn") == {"corn": {"a": 2 * size}}


@pytest.mark.parametrize("header", ["Ngano in elfu ha", "Palay, libong ha"])
def test_an_unknown_word_before_hectares_may_be_a_scale(tmp_path, header):
    with pytest.raises(InputError, match="Say what the figures"):
        hectares(write(tmp_path, f'id,"{header}"\na,2\n'), UNITS)


@pytest.mark.parametrize(
    ("header", "size"),
    [
        *(("corn (1000ha)", 1e3), ("corn_000ha", 1e3), ("corn 千ha", 1e3), ("corn 万ha", 1e4)),
        *(("corn\uff081000ha\uff09", 1e3), ("1000ha (corn)", 1e3), ("corn 천ha", 1e3)),
        *(("corn_duizend_ha", 1e3), ("corn tūkst. ha", 1e3), ("corn bin dekar", 100)),
        *(("corn mil km2", 1e5), ("corn in 100 ha", 100), ("corn 10k ha", 1e4)),
        *(("corn milj. ha", 1e6), ("corn_00_ha", 1), ("corn2000ha", 1), ("sweet_corn_ha", 1)),
    ],
)
def test_a_scale_needs_no_brackets_and_no_space(header, size):
    assert hectares(pd.DataFrame({"id": ["a"], header: [2]}), UNITS) == {header: {"a": 2 * size}}


@pytest.mark.parametrize(
    "text",
    [
        "id,ngano_elfu_ha,mahindi_elfu_ha\na,2,3\n",
        "id,crop,unit,value\na,ngano,elfu acres,2\n",
        "Eneo elfu km2\nid,ngano\na,2\n",
    ],
)
def test_a_word_before_the_unit_that_names_no_class_is_questioned(tmp_path, text):
    with pytest.raises(GeoaggWarning, match="'elfu' was not taken for a scale"):
        hectares(write(tmp_path, text), UNITS)


def test_the_name_of_a_column_of_areas_is_no_scale(tmp_path):
    path = write(tmp_path, "id,crop,cropland_ha\na,corn,2\na,soy,3\n")
    assert hectares(path, UNITS) == {"corn": {"a": 2}, "soy": {"a": 3}}


def test_a_range_of_sizes_is_no_scale():
    table = pd.DataFrame({"id": ["a"], "500-1000ha": [2]})
    assert hectares(table, UNITS, values="ha") == {"500-1000ha": {"a": 2}}


@pytest.mark.parametrize(
    ("title", "cell", "unit", "size"),
    [
        ("UNIT_MULT", "3", "HA", 1e3),
        ("UNIT_MULT", "0", "HA", 1),
        ("Unit multiplier", "Thousands", "Hectares", 1e3),
        ("PowerCode", "Thousands", "dekar", 100),
    ],
)
def test_a_column_of_multipliers_is_applied(tmp_path, title, cell, unit, size):
    path = write(tmp_path, f"id,crop,UNIT_MEASURE,{title},OBS_VALUE\na,corn,{unit},{cell},2\n")
    assert hectares(path, UNITS) == {"corn": {"a": 2 * size}}


@pytest.mark.parametrize(
    "header",
    [
        *("soja sc/ha", "soy_Mg_ha", "soy (Mg ha-1)", "change (ha)", "Average farm size (ha)"),
        "corn margin of error (ha)",
    ],
)
def test_hectares_in_a_header_do_not_make_an_area(tmp_path, header):
    assert list(hectares(write(tmp_path, f"id,corn (ha),{header}\na,9,2\n"), UNITS)) == [
        "corn (ha)"
    ]


def test_a_value_beside_an_area_may_be_money(tmp_path):
    path = write(tmp_path, "id,cultivo,Sembrada (ha),Valor\na,maiz,2,900\n")
    assert after_advice("under both", path, UNITS, values="ha") == {"maiz": {"a": 2}}
