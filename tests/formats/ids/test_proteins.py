"""Every reader gives a list of accessions, and nothing splits them again."""

import h5py
import numpy as np
import pandas as pd
import pytest
from pyteomics import mztab

import o18jax
from o18jax.data.accessions import accession_lists
from o18jax.data.notes import Severity
from o18jax.data.protein_cells import split_proteins
from o18jax.extraction.transfer.library import Donor, build_library
from tests.formats.ids import dialects
from tests.formats.ids.dialects import DIALECTS, Hit, read, table
from tests.support import cli, envelope, read_tsv

PEPTIDES = ("LVNELTEFAK", "AEFVEVTK", "YLYEIAR")
PERCOLATOR = "PSMId\tq-value\tpeptide\tproteinIds"


def hits(*proteins):
    return [Hit(PEPTIDES[n], 2, 60.0 + n, protein) for n, protein in enumerate(proteins)]


def lists(found):
    return list(accession_lists(found.table))


@pytest.mark.parametrize("write", DIALECTS)
@pytest.mark.parametrize("name", ["GENE{}:EX1;EX2:1;2;3", "GENE{}:EX1,EX2:1,2,3", "contig{};size=5"])
def test_a_separator_inside_an_accession_stays_there(tmp_path, write, name):
    names = [name.format(1), name.format(2)]
    found = read(tmp_path, write(hits(*names)))
    assert lists(found) == [[own] for own in names] and list(found["protein"]) == names


@pytest.mark.parametrize(
    "write", [own for own in DIALECTS if own not in (dialects.idxml, dialects.mzidentml)]
)
def test_a_description_is_no_protein(tmp_path, write):
    headers = [f"sp|Q0000{n}|E{n}_TEST 2,3-kinase, type A{n}; mitochondrial OS=Testus" for n in (1, 2)]
    assert lists(read(tmp_path, write(hits(*headers)))) == [["sp|Q00001|E1_TEST"], ["sp|Q00002|E2_TEST"]]


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        *((f"X1{between}X2", ["X1", "X2"]) for between in (";", "; ", ",", ", ", " ", "/", "|")),
        ("['X1', \"X2'\"]", ["X1", "X2'"]),
        ("['a;b' 'c,d']", ["a;b", "c,d"]),
        ('c("X1", "X2")', ["X1", "X2"]),
        ("[]", []),
        ("ALB,TRFE;X1", ["ALB", "TRFE", "X1"]),
        ("sp|P1|A_T Enzyme; long, form;sp|P2|B_T Other", ["sp|P1|A_T", "sp|P2|B_T"]),
        ("sp|P1|A_T Enzyme, long, sp|P2|B_T Other", ["sp|P1|A_T", "sp|P2|B_T"]),
        ("G1|E1;E2|1;2|A;G2|E3;E4|1;2|B", ["G1|E1;E2|1;2|A", "G2|E3;E4|1;2|B"]),
        ("Serum albumin; Serum amyloid A", ["Serum albumin", "Serum amyloid A"]),
        *(
            (name, [name])
            for name in ("Albumin, bovine", "1,4-galactosidase", "P02769|ALBU_BOVIN", "HLA-A/B")
        ),
    ],
)
def test_cells_as_people_write_them(cell, expected):
    assert list(split_proteins(["X1", cell], ";", typed=True).accessions[1]) == expected


@pytest.mark.parametrize("cells", [["Albumin", "Albumin,Transferrin"], [f"P{n};partial" for n in range(9)]])
def test_a_doubtful_cell_gets_a_warning(cells):
    assert split_proteins(cells, ";", typed=True).notes[0].severity == Severity.WARNING
    assert not split_proteins(["P1;P2", "P2", "Albumin, bovine"], ";", typed=True).notes


def test_fragpipes_other_proteins_may_be_known_from_its_first(tmp_path):
    rows = [
        {"Spectrum": "r.1.1.2", "Peptide": peptide, "Charge": 2, "Assigned Modifications": ""}
        | {"Protein": first, "Mapped Proteins": others}
        for peptide, first, others in zip(PEPTIDES, ["A,x", "B"], ["", "A,x, C;y"], strict=False)
    ]
    assert lists(read(tmp_path, table(rows))) == [["A,x"], ["A,x", "B", "C;y"]]


@pytest.mark.parametrize(
    ("header", "end"),
    [("", ""), ("\trt", "\t61.5"), ("\trt\tfilename", "\t61.5\tr"), ("\trt\t\t", "\t61.5\t")],
)
def test_percolators_proteins_end_where_its_last_columns_start(tmp_path, header, end):
    rows = f"r_1_2_1\t0\tK.AAAK.A\tA,1\tB;2 An enzyme{end}\nr_2_2_1\t0\tK.GGGK.A\tC{end}\n"
    found = read(tmp_path, f"{PERCOLATOR}{header}\n{rows}")
    assert lists(found) == [["A,1", "B;2"], ["C"]]
    np.testing.assert_array_equal(found["rt"], 61.5 if header else np.nan)


@pytest.mark.parametrize("columns", [("sequence", "protein"), ("peptidoform", "protein_list")])
def test_a_parquet_list_is_not_joined_and_split_again(tmp_path, columns):
    frame = pd.DataFrame(zip(PEPTIDES, [["A;x", None, "B,y"], [], None], strict=True), columns=columns)
    frame.assign(charge=2, spectrum_id="").to_parquet(tmp_path / "ids.parquet")
    assert lists(o18jax.read_identifications(tmp_path / "ids.parquet")) == [["A;x", "B,y"], [], []]


def test_a_peak_table_and_arrays_are_split_as_a_list_is(tmp_path):
    cells, expected = ["X1,X2", "c1;size=5", ""], [["X1", "X2"], ["c1;size=5"], []]
    rows = [
        {"cluster": n, "spectrum": 1, "peak": 0, "intensity": 1, "mass": 900, "protein": cell}
        for n, cell in enumerate(cells)
    ]
    (tmp_path / "peaks.tsv").write_text(table(rows))
    assert list(accession_lists(o18jax.read_clusters(tmp_path / "peaks.tsv").ions)) == expected
    with pytest.warns(UserWarning, match="read as one protein"):
        dense = o18jax.Clusters.from_dense(np.ones((3, 1, 5)), mass=900, protein=[*cells[:2], np.nan])
    assert list(accession_lists(dense.ions)) == expected


def test_accessions_stay_whole_through_hdf5_and_mztab_until_a_user_renames_them(tmp_path):
    heights = [[1e6 * envelope(2, sequence=peptide)] * 3 for peptide in PEPTIDES]
    proteins = [["A;x"], ["B;x", "C,y"], ["D;x"]]
    clusters = o18jax.Clusters.from_dense(heights, sequence=PEPTIDES, protein=proteins)
    o18jax.write_clusters(clusters, tmp_path / "c.h5")
    with h5py.File(tmp_path / "c.h5", "r+") as file:
        file["clusters/ions/protein"][2] = b"F;E"
    cli("fit", tmp_path / "c.h5", "--model", "yao", "--write", "tsv,mztab", "-o", tmp_path / "out")
    assert list(read_tsv(tmp_path / "out/proteins.tsv").protein) == ["A;x", "B;x;C,y", "E;F"]
    assert "accessions" not in read_tsv(tmp_path / "out/ions.tsv")
    document = mztab.MzTab(str(tmp_path / "out/results.mzTab"))
    members = document.protein_table.ambiguity_members.fillna("")
    assert members.to_dict() == {"A;x": "", "B;x": "C%2Cy", "E": "F"}
    assert set(document.peptide_table.accession) == {"A;x", "B;x", "E"}


def test_accessions_pass_through_extraction_into_the_transfer_library(tmp_path, small_run, small_estimates):
    ids = read_tsv(small_run / "ids.tsv")
    ids.assign(protein=[[f"{name};x"] for name in ids.protein]).to_parquet(tmp_path / "ids.parquet")
    ions = o18jax.extract(small_run / "run.mzML", tmp_path / "ids.parquet").ions
    expected = [[f"{name};x"] for name in small_estimates["protein"]]
    assert list(accession_lists(ions)) == expected
    library = build_library([Donor(name, "", small_estimates.ions | ions) for name in "ab"])
    passed_on = list(accession_lists(library.expected_in("b")))
    assert passed_on and all(names in expected for names in passed_on)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["sp|P1|A_COW Albumin;YAL001C"], ("sp|P1|A_COW", "YAL001C")),
        (["sp|P1|A_COW Albumin;Trypsin", "Trypsin"], ("sp|P1|A_COW", "Trypsin")),
        (["IL6 receptor;albumin", "albumin"], ("IL6 receptor", "albumin")),
        (["HLA|A 0201", "HLA|A 0101"], ("HLA|A 0201",)),
    ],
)
def test_no_protein_is_taken_for_a_description(cells, expected):
    assert split_proteins(cells, ";", typed=True).accessions[0] == expected
