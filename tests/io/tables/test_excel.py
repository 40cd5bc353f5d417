"""Workbooks of each kind, written by other libraries than those that read them."""

import openpyxl
import pytest
import xlwt
from odf import opendocument, table, text

from geoagg import InputError, read_statistics
from geoagg.io.tables import read_table
from tests.statistics.samples import COUNTIES, LAND

ROWS = [["Invented figures"], ["id", "name", "corn"], ["01001", "Doña Ana", 1.234], [19169, "x", 7]]


def write_xlsx(path, sheets, merged=()):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
        for top, bottom, column in merged:
            page.merge_cells(None, top + 1, column + 1, bottom + 1, column + 1)
    book.save(path)


def write_xls(path, sheets, merged=()):
    book = xlwt.Workbook()
    for title, rows in sheets.items():
        page = book.add_sheet(title)
        for i, row in enumerate(rows):
            for j, cell in enumerate(row):
                if cell is not None:
                    page.write(i, j, cell)
        for top, bottom, column in merged:
            page.merge(top, bottom, column, column)
    book.save(path)


def write_ods(path, sheets):
    book = opendocument.OpenDocumentSpreadsheet()
    for title, rows in sheets.items():
        book.spreadsheet.addElement(page := table.Table(name=title))
        for row in rows:
            page.addElement(line := table.TableRow())
            for value in row:
                number = {} if isinstance(value, str) else {"valuetype": "float", "value": value}
                line.addElement(cell := table.TableCell(**number or {"valuetype": "string"}))
                cell.addElement(text.P(text=str(value)))
    book.save(str(path))


@pytest.mark.parametrize("write", [write_xls, write_ods])
def test_xls_and_ods_are_read_by_content(tmp_path, write):
    write(path := tmp_path / "table", {"Notes": [["None"]], "Crops": ROWS})
    expected = {"id": ["01001", "19169"], "name": ["Doña Ana", "x"], "corn": [1.234, 7]}
    assert read_table(path, text="id").to_dict("list") == expected
    assert read_table(path, text="id", sheet=2).to_dict("list") == expected
    with pytest.raises(InputError, match=r"no sheet 'Trees'\. Choose 'Notes', 'Crops'"):
        read_table(path, sheet="Trees")


@pytest.mark.parametrize("write", [write_xls, write_ods])
def test_cells_that_may_show_a_percentage_are_not_divided_again(tmp_path, write):
    write(path := tmp_path / "table", {"Crops": [["GEOID", "corn"], [19169, 0.25], [19171, 0.1]]})
    with pytest.raises(InputError, match='values="share"'):
        read_statistics(path, COUNTIES, id="GEOID", values="percent")
    shares = read_statistics(path, COUNTIES, id="GEOID", values="share").to_shares(LAND)
    assert shares.table["corn"].tolist() == [0.25, 0.1]


@pytest.mark.parametrize("write", [write_xlsx, write_xls])
def test_a_merged_label_holds_for_its_rows_and_a_merged_figure_counts_once(tmp_path, write):
    rows = [["id", "crop", "ha", "farms"], [19169, "corn", 5, 1], [None, "soy", None, 2]]
    write(path := tmp_path / "table", {"Crops": rows}, merged=[(1, 2, 0), (1, 2, 2)])
    found = read_table(path, text="id")
    assert found["id"].tolist() == ["19169", "19169"]
    assert found["ha"].fillna(-1).tolist() == [5, -1]
