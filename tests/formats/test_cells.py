"""Names stay usable in the program that a file is for, and no text output holds a formula."""

import csv
import re

import pandas as pd
import pytest

import o18jax
from o18jax.data.tables import text_column
from o18jax.formats.tsv import append_table
from tests.support import envelope

NAMES = ["+Fe", "-Fe", "+Fe/-Fe", "-Fe_light", "+Fe (2 h)", "+Fe(III)", "-80 °C", "+B12, 5%", "+/-", "-1.5"]
FORMULAS = [
    *("=1+1", " =A1", '=HYPERLINK("x","y")', "@SUM(A1)", "+cmd|' /C calc'!A0", "-2+3"),
    *("+SUM(1,2)", "-SUM (A1)", "+RAND()", "+'file:///x'#$a.A1"),
]


def written(path, separator, texts):
    append_table(path, {"name": text_column(texts)}, separator)
    with path.open(encoding="utf-8", newline="") as file:
        return [name for [name] in csv.reader(file, delimiter=separator)][1:]


def test_a_csv_file_keeps_names_and_disarms_formulas(tmp_path):
    assert written(tmp_path / "a.csv", ",", NAMES + FORMULAS) == NAMES + ["'" + text for text in FORMULAS]


def test_a_tsv_table_keeps_a_signed_name_as_text_for_a_spreadsheet(tmp_path):
    assert written(tmp_path / "a.tsv", "\t", ["+Fe", "A;=1+1", "A;-B"]) == ["'+Fe", "A;'=1+1", "A;-B"]


def test_a_name_that_is_not_valid_unicode_is_written_with_a_question_mark(tmp_path):
    assert written(tmp_path / "a.tsv", "\t", ["caf\udce9", "café"]) == ["caf?", "café"]


@pytest.mark.parametrize(("name", "shown"), [("+Fe", "+Fe"), ("=1+1", "'=1+1"), ('"=1+1"', '\'"=1+1"')])
def test_mztab_disarms_formulas_and_names_every_parameter(tmp_path, name, shown):
    clusters = o18jax.Clusters.from_dense(
        [[1e6 * envelope(2)] * 3], sequence="LVNELT[+123.4567]EFAK", protein=name
    )
    clusters.ions["run"][:] = name
    o18jax.fit(clusters, "yao").write(tmp_path, write="mztab,parquet")
    text = (tmp_path / "results.mzTab").read_text()
    assert f"\nPRT\t{shown}\t" in text and f"study_variable[1]-description\t{shown} light\n" in text
    assert not re.search(r'\t"?=', text)
    assert "[CHEMMOD, CHEMMOD:+123.4567, +123.4567, ]" in text
    assert all(parameter.split(",")[2].strip() for parameter in re.findall(r"\t\[(.*)\]\n", text))
    assert list(pd.read_parquet(tmp_path / "proteins.parquet").protein) == [name]
