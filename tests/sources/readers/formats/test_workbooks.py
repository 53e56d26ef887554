"""What a sheet shows is not always what it stores."""

import re
import zipfile

import openpyxl
import pandas as pd
import pytest

import rtbmi
from reading import assert_reads_as, table_of, trial_of
from trials import bds_trial

KEYS = {"visits": 2}
BDS = bds_trial(n=8, visits=2, dropout=0)[["USUBJID", "TRT01P", "BASE", "AVISIT", "AVAL", "PARAMCD", "AGE"]]


@pytest.fixture(scope="module")
def clean():
    return trial_of(BDS, KEYS)


@pytest.fixture
def path(tmp_path):
    BDS.to_excel(tmp_path / "a.xlsx", sheet_name="BDS", index=False)
    return tmp_path / "a.xlsx"


def edit(path, change):
    book = openpyxl.load_workbook(path)
    change(book["BDS"])
    book.save(path)


def rewrite(path, cells, calculated=False):
    """Puts in cells as other programs write them. openpyxl, like XlsxWriter, asks for calculation on opening."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    for place, rest in cells.items():
        parts[sheet], count = re.subn(f'<c r="{place}".*?</c>', f'<c r="{place}"{rest}</c>', parts[sheet])
        assert count == 1
    if calculated:
        parts["xl/workbook.xml"] = parts["xl/workbook.xml"].replace('fullCalcOnLoad="1"', "")
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part)


def test_names_merged_down_over_their_rows(path, clean):
    BDS.set_index(["PARAMCD", "USUBJID", "TRT01P", "BASE", "AVISIT"]).to_excel(path, sheet_name="BDS")
    edit(path, lambda sheet: (sheet.append(["Source: the database"]), sheet.merge_cells("A34:G34")))
    assert "PARAMCD has merged cells" in str(assert_reads_as(clean, path, {**KEYS, "parameter": "SCORE"}).notes)


@pytest.mark.parametrize(("cells", "place"), [("E2:E3", "E3"), ("D2:E2", "E2")])
def test_a_merged_value_is_refused(cells, place, path):
    edit(path, lambda sheet: sheet.merge_cells(cells))
    with pytest.raises(rtbmi.InputError, match=f"cell {place}: It is merged"):
        table_of(path, KEYS)


UNCALCULATED = {
    "no value": "><f>1+1</f><v/>",
    "text with no value": ' t="str"><f>1+1</f>',
    "shared": '><f t="shared" si="0"/>',
    "zero": "><f>1+1</f><v>0</v>",
    "array": '><f t="array" ref="G2:G3">C2:C3</f>',
}


@pytest.mark.slow
@pytest.mark.parametrize("calculated", [False, True])
@pytest.mark.parametrize("kind", UNCALCULATED)
def test_formulas_that_were_never_calculated(kind, calculated, path, clean):
    rewrite(path, {"G2": UNCALCULATED[kind]}, calculated)
    assert not assert_reads_as(clean, path, KEYS).warnings
    rewrite(path, dict.fromkeys(["E2", "E4", "E6"], UNCALCULATED[kind].replace("G", "E")))
    with pytest.raises(rtbmi.InputError, match=r"cell E2: .*formula.* Recalculate"):
        table_of(path, KEYS)


def test_such_a_formula_matters_only_in_the_rows_that_are_read(path):
    rewrite(path, {"F2": ' t="str"><v>OTHER</v>', "E2": UNCALCULATED["array"].replace("G", "E"), "E3": "><v>0</v>"})
    with pytest.raises(rtbmi.InputError, match="cell E3"):
        table_of(path, {**KEYS, "parameter": "SCORE"})


@pytest.mark.slow
def test_formulas_with_values(path):
    cells = {"E3": "><f>1+1</f><v>2</v>", "E4": ' t="str"><f>""</f><v></v>', "E5": ' t="e"><f>NA()</f><v>#N/A</v>'}
    expected = BDS.assign(AVAL=[BDS["AVAL"][0], 2, None, None, *BDS["AVAL"][4:]])
    rewrite(path, cells)
    assert "no spreadsheet calculated them" in assert_reads_as(trial_of(expected, KEYS), path, KEYS).notes[0]
    rewrite(path, {"E2": "><f>1-1</f><v>0</v>"})
    with pytest.raises(rtbmi.InputError, match="cell E2: No spreadsheet has calculated"):
        table_of(path, KEYS)
    rewrite(path, {}, calculated=True)
    expected.loc[0, "AVAL"] = 0
    table = assert_reads_as(trial_of(expected, KEYS), path, KEYS)
    assert not (table.notes or table.warnings)


def test_hidden_rows_are_read_with_a_warning(path, clean):
    edit(path, lambda sheet: sheet.row_dimensions.group(5, 7, hidden=True))
    ((place, problem, _),) = assert_reads_as(clean, path, KEYS).warnings
    assert (place, problem) == ("row 5", "It is hidden, but is read like any other row. Hidden rows: 3.")


@pytest.mark.slow
def test_a_hidden_sheet_is_read_only_for_want_of_another(path, clean):
    def workbook(hidden, visible):
        with pd.ExcelWriter(path) as book:
            hidden.to_excel(book, sheet_name="Old")
            visible.to_excel(book, sheet_name="New")
            book.sheets["Old"].sheet_state = "hidden"
        return path

    table = assert_reads_as(clean, workbook(BDS.assign(AVAL=1), BDS), KEYS)
    assert table.notes == ('The sheet "New" is read, and not what is hidden: "Old".',)
    assert assert_reads_as(clean, workbook(BDS, BDS[["AGE"]]), KEYS).warnings[0][0] == 'sheet "Old"'
    assert not assert_reads_as(clean, {"path": str(path), "sheet": "Old"}, KEYS).warnings
