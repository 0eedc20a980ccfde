from contextlib import suppress

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import o18jax
from o18jax.formats.numerals import parse_number
from o18jax.formats.sample_sheet import read_sample_sheet
from o18jax.formats.tsv import append_table
from tests.support import read_tsv

CLEAN = "sequence,charge,rt,protein\nPEPTIDEK,2,90.6,Protéine\nAAGGK,3,1234.5,B\n"
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "a stray byte": b"Caf\xe9\n" + CLEAN.encode(),
    "old Mac": CLEAN.replace("\n", "\r").encode(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').encode(),
    "title and gaps": ("My list, May\n\n" + CLEAN.replace("\n", "\n,,,\n").replace(",", " , ")).encode(),
    "other names": "Peptide,z,RT (min),ACCESSION\nPEPTIDEK,2+,1.51,Protéine\nAAGGK,3+,20.575,B".encode(),
}
PEAKS = "cluster,spectrum,peak,intensity,mass\na,1,0,10,1000\na,1,2,0,1000\nb,1,0,5,900\na,2,1,7,\n"


def assert_clean(path):
    found = o18jax.read_identifications(path).to_pandas()
    assert found[["sequence", "charge", "protein"]].values.tolist() == [
        ["PEPTIDEK", 2, "Protéine"],
        ["AAGGK", 3, "B"],
    ]
    np.testing.assert_allclose(found.rt, [90.6, 1234.5])


@pytest.mark.parametrize("way", SAVED)
def test_a_table_as_people_save_it(tmp_path, way):
    (tmp_path / "ids.txt").write_bytes(SAVED[way])
    assert_clean(tmp_path / "ids.txt")


def test_an_unknown_code_page_is_refused_only_where_it_matters(tmp_path):
    (tmp_path / "note.csv").write_text("sequence,charge,note\nAAGGK,2,Альбумин", "cp1251")
    (tmp_path / "name.csv").write_text("sequence,charge,protein\nAAGGK,2,Альбумин", "cp1251")
    assert len(o18jax.read_identifications(tmp_path / "note.csv")) == 1
    with pytest.raises(o18jax.InputError, match="line 2: the code page"):
        o18jax.read_identifications(tmp_path / "name.csv")


def test_a_workbook_with_notes_on_its_first_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet()
    for row in (
        ["Title"],
        CLEAN.split()[0].split(","),
        ["PEPTIDEK", 2.0, 90.6, "Protéine"],
        ["AAGGK", 3, 1234.5, "B"],
    ):
        sheet.append(row)
    book.save(tmp_path / "ids.xlsx")
    assert_clean(tmp_path / "ids.xlsx")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sequence;charge;rt\nPEPTIDEK;2;1,234\n", "decimal mark or a thousands mark"),
        ("sequence,charge,rt\nPEPTIDEK,2,90,6\n", "4 cells under 3"),
        ("sequence,charge,rt\nPEPTIDEK,2,soon\n", "line 2: rt 'soon' is not a number"),
        ("sequence,charge,rt,RT\nPEPTIDEK,2,1,2\n", "disagree"),
        ("sequence,charge\n", "no row"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(tmp_path, text, cause):
    (tmp_path / "ids.csv").write_text(text)
    with pytest.raises(o18jax.InputError, match=cause):
        o18jax.read_identifications(tmp_path / "ids.csv")


def test_an_absent_row_is_not_measured_and_a_zero_is_not_seen(tmp_path):
    (tmp_path / "peaks.csv").write_text(PEAKS)
    found = o18jax.read_clusters(tmp_path / "peaks.csv")
    assert (list(found["cluster"]), list(found["mass"])) == (["a", "b"], [1000, 900])
    np.testing.assert_array_equal(found.heights, [[10, np.nan, 0], [np.nan, 7, np.nan], [5, np.nan, np.nan]])


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("a,1,1000000000,1,1000", "peak must be a whole number from 0 to 31"),
        ("a,1,0,11,1000", "already given on line 2"),
        ("a,3,0,-1,1000", "intensity must be"),
        ("a,3,0,1,1001", "a cluster has one"),
        ("Total,5,3,22,2900", "row of totals"),
        ("c,1,0,1,", "neither a mass nor a sequence"),
    ],
)
def test_faults_of_a_peak_table_name_their_line(tmp_path, row, cause):
    (tmp_path / "peaks.csv").write_text(PEAKS + row + "\n")
    with pytest.raises(o18jax.InputError, match=f"line 6: .*{cause}"):
        o18jax.read_clusters(tmp_path / "peaks.csv")


HEADERS = [CLEAN.split()[0], PEAKS.split()[0], "run,ids,sample,light,heavy", "mz;z;scan", ""]
CELLS = [
    *',,,;\t\n\n"01-. \0é',
    "2",
    "1e999",
    "1e30",
    "nan",
    "PEPTIDEK",
    "1,234",
    "[",
    "a,1,0,5,900\n",
    "AK,2,5,P\n",
]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(HEADERS),
    st.binary(max_size=40) | st.lists(st.sampled_from(CELLS), max_size=25).map(lambda c: "".join(c).encode()),
)
@pytest.mark.parametrize("read", [o18jax.read_identifications, o18jax.read_clusters, read_sample_sheet])
def test_any_table_gives_rows_or_our_error(tmp_path, read, header, body):
    (tmp_path / "table.csv").write_bytes(header.encode() + b"\n" + body)
    with suppress(o18jax.InputError):
        assert len(read(tmp_path / "table.csv")) > 0


@given(st.floats(-1e12, 1e12), st.sampled_from([",.", ".,", " ,"]))
def test_numbers_read_back_in_any_locale(value, marks):
    text = f"{value:,.4f}".translate(str.maketrans(",.", marks))
    assert parse_number(text, set()) == pytest.approx(value, abs=1e-4)


def test_text_stays_text_and_unknown_values_are_empty(tmp_path):
    names = ["=1+1", " @SUM(A1)", "-2+3", 'a\t"b"\nc', "-1.5", "banana"]
    append_table(
        tmp_path / "out.tsv",
        {"protein": np.array(names, object), "x": np.array([1, np.nan, np.inf, 0, 2, 3])},
    )
    found = read_tsv(tmp_path / "out.tsv")
    assert list(found.protein) == ["'=1+1", "' @SUM(A1)", "'-2+3", 'a "b" c', "-1.5", "banana"]
    assert "'-2+3\t\n" in (tmp_path / "out.tsv").read_text()
