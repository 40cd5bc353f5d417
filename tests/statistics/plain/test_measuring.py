import pandas as pd
import pytest

from geoagg import InputError
from tests.statistics.advice import after_advice, hectares
from tests.statistics.samples import frame, write

UNITS = frame("id a b")


@pytest.mark.parametrize(
    ("words", "size"),
    [
        *(("ha", 1), ("Hectares", 1), ("1000 ha", 1e3), ("'000 Hectare", 1e3), ("mil ha", 1e3)),
        *(("1 000 ha", 1e3), ("THS_HA", 1e3), ("lakh ha", 1e5), ("million ha", 1e6), ("km²", 100)),
        *(("thousand acres", 404.68564224), ("dekar", 0.1), ("rai", 0.16), ("千公顷", 1e3)),
    ],
)
@pytest.mark.parametrize(
    "text",
    [
        "id,corn ({})\na,2\n",
        "id,corn\n,{}\na,2\nb,\n",
        "Area sown ({})\nid,corn\na,2\n",
        "id,crop,unit,value\na,corn,{},2\na,corn,tonnes,9\n",
        "id,crop,what,value\na,corn,Area ({}),2\na,corn,Production,9\n",
    ],
)
def test_the_measure_is_read_wherever_it_stands(tmp_path, text, words, size):
    found = hectares(write(tmp_path, text.format(words)), UNITS, classes="corn")
    assert found["corn"] == {"a": pytest.approx(2 * size, rel=1e-6)}


@pytest.mark.parametrize(
    "text",
    [
        "id,area_plantada_mil_ha\na,2\n",
        "Area in 1000 ha\nid,corn\na,2\n",
        "id,crop,UOM,SCALAR_FACTOR,value\na,corn,Hectares,thousands,2\n",
    ],
)
def test_thousands_are_never_read_as_hectares(tmp_path, text):
    (found,) = after_advice("but values= is ha", write(tmp_path, text), UNITS, values="ha").values()
    assert found == {"a": 2000}


@pytest.mark.parametrize(
    "text",
    [
        "id,corn (t)\na,2\n",
        "id,corn_yield\na,2\n",
        "id,corn\n,kg/ha\na,2\nb,3\n",
        "Quantidade produzida (Toneladas)\nid,corn\na,2\n",
        "Area in ha\nid,corn production\na,2\n",
        "id,crop,unit,value\na,corn,100 g/ha,2\n",
        "id;Cultivo;idProvincia;Rendimiento\na;Girasol;6;2035\n",
    ],
)
def test_what_is_not_an_area_is_refused(tmp_path, text):
    with pytest.raises(InputError, match="not an area"):
        hectares(write(tmp_path, text), UNITS, values="ha")


@pytest.mark.parametrize(
    "name",
    ["Production forest", "High-yield rice", "Farms under 1000 ha", "mil_ha", "Mil (ha)", "C2000"],
)
def test_a_class_that_only_sounds_like_a_measure_is_read(name):
    assert hectares(pd.DataFrame({"id": ["a"], name: [2]}), UNITS, values="ha") == {name: {"a": 2}}


def test_a_figure_given_in_two_measures_is_read_once():
    table = frame("id,crop,unit,value a,corn,acres,247 a,corn,ha,100 b,corn,km2,3")
    assert hectares(table, UNITS) == {"corn": {"a": 100, "b": 300}}
    assert hectares(table[:2], UNITS, values="acres")["corn"]["a"] == pytest.approx(99.957, 1e-4)


def test_one_columns_measure_is_not_taken_for_anothers():
    with pytest.raises(InputError, match="does not say so of 'soy'"):
        hectares(frame("id,corn_ha,soy a,1,2"), UNITS)


def test_planted_and_harvested_are_one_class_twice():
    table = frame("id,corn_planted,corn_harvested,soy_planted a,10,9,5")
    found = after_advice("corn_harvested", table, UNITS, values="ha")
    assert found == {"corn_planted": {"a": 10}, "soy_planted": {"a": 5}}
    table = frame("id,crop,element,value a,corn,Sown,10 a,corn,Harvested,9")
    assert after_advice("where=", table, UNITS, values="ha") == {"corn": {"a": 10}}
