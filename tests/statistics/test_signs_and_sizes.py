import bz2
import gzip
import io
import lzma
import zipfile

import pandas as pd
import pytest

from geoagg import GeoaggWarning, InputError, read_statistics
from geoagg.io.tables import read_table
from tests.statistics.advice import advised, hectares


@pytest.mark.parametrize("minus", ["-", "\u2212", "\u2013", "\uff0d"])
def test_every_minus_sign_is_negative(minus):
    assert read_table(pd.DataFrame({"x": [f"{minus}1.5", "2"]}))["x"].tolist() == [-1.5, 2]


@pytest.mark.parametrize("cell", ["(1.5)", "1.5-", "(1,200)"])
def test_an_accountants_negative_never_passes_unnoticed(cell):
    table = pd.DataFrame({"id": ["a", "b", "c"], "corn": [1, 2, 3], "soy": [cell, cell, "2"]})
    with pytest.warns(GeoaggWarning, match="'soy' in the table is kept as text"):
        read_table(table)
    with pytest.raises(InputError, match="soy"):
        read_statistics(table, table[["id"]], id="id", values="ha")


@pytest.mark.parametrize(
    ("figures", "code", "times"),
    [
        ([120, 4500, 800], "99999", 1),
        ([120, 4500, 2_000_000], "999999", 1),  # below a total
        ([12.5, 45.1], "9999.9", 1),
        (range(500, 2000, 50), "999", 3),
    ],
)
def test_a_figure_of_nothing_but_nines_is_questioned(figures, code, times):
    table = pd.DataFrame({"corn_ha": [*map(str, figures), *[code] * times]})
    table["id"] = [f"unit {row}" for row in table.index]
    with pytest.raises(GeoaggWarning, match=f"'{code}' under 'corn_ha'.* in {times} cell") as said:
        hectares(table, table[["id"]])
    found = hectares(table, table[["id"]], **advised(str(said.value)))
    assert list(found["corn_ha"].values()) == list(figures)
    with pytest.warns(GeoaggWarning):  # a real one is still used
        statistics = read_statistics(table, table[["id"]], id="id")
    shares = statistics.to_shares(pd.Series(1e11, statistics.units)).table
    assert shares["corn_ha"].iloc[-1] * 1e7 == pytest.approx(float(code))


@pytest.mark.parametrize("figures", [[999, 640, 1500], [9999, *range(5000, 20_000, 500)]])
def test_nines_among_their_like_are_figures(figures):
    table = pd.DataFrame({"id": [f"unit {n}" for n in figures], "corn_ha": figures})
    assert list(hectares(table, table[["id"]])["corn_ha"].values()) == figures


def zipped(data):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.csv", data)
    return file.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_unpacking_is_bounded(tmp_path, monkeypatch, pack):
    monkeypatch.setattr("geoagg.io.tables.decoding._ALWAYS_UNPACKED", 1000)
    (path := tmp_path / "table").write_bytes(pack(b"a,b\n" + b"1,2\n" * 100))
    assert read_table(path)["b"].sum() == 200
    path.write_bytes(pack(b"a,b\n" + b"1,2\n" * 100_000))
    with pytest.raises(InputError, match="unpacks to over"):
        read_table(path)
