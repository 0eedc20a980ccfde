import gzip
import io

import numpy as np
import pandas as pd
import pytest

import o18jax
from tests.formats.ids import dialects
from tests.formats.ids.dialects import DIALECTS, Hit, read
from tests.support import read_tsv

HITS = [
    Hit("ACDmK", 2, 120.0, "P1", heavy=True),
    Hit("LVNELTEFAK", 3, 600.0, "P2"),
    Hit("CCTESLVNR", 2, 90.0, "P2"),
]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("write", DIALECTS)
def test_every_dialect_gives_the_same_matches(tmp_path, write, pack):
    found = read(tmp_path, write([*HITS, Hit("KAFETLENVLR", 2, 50.0, "P3", decoy=True)]), pack)
    cysteine = "C[Carbamidomethyl]"
    assert list(found["sequence"]) == [f"A{cysteine}DM[Oxidation]K", "LVNELTEFAK", f"{cysteine * 2}TESLVNR"]
    assert (list(found["charge"]), list(found["protein"])) == ([2, 3, 2], ["P1", "P2", "P2"])
    np.testing.assert_allclose(
        [found["rt"], found["mass"]], [[120, 600, 90], [hit.light_mass for hit in HITS]]
    )
    assert set(found["run"]) <= {"", "run"} and "1 decoys" in found.notes[0]
    assert list(found["identified"]) == ["light" if write is dialects.maxquant else "heavy", "light", "light"]


@pytest.mark.parametrize("write", [dialects.sage, dialects.diann, dialects.psm_utils])
def test_parquet_gives_what_its_text_gives(tmp_path, write):
    text = write([*HITS, Hit("KAFETLENVLR", 2, 50.0, "P3", decoy=True)])
    frame = pd.read_csv(io.StringIO(text), sep="\t")
    if write is dialects.sage:
        frame = frame.assign(is_decoy=frame.pop("label") < 0).astype({"calcmass": "float32", "rt": "float32"})
    if write is dialects.psm_utils:
        frame["protein_list"] = frame.protein_list.str.findall(r"\w+")
    frame.to_parquet(path := tmp_path / "matches.parquet")
    pd.testing.assert_frame_equal(
        o18jax.read_identifications(path).to_pandas(), read(tmp_path, text).to_pandas()
    )
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(o18jax.InputError, match="truncated"):
        o18jax.read_identifications(path)


@pytest.mark.parametrize(
    "name", ["target_0_257_2_1", "run.257.257.2_1", "/data/run_257_2_1", "run_SII_9_1_257_2_1"]
)
def test_percolators_own_table(tmp_path, name):
    other = name.replace("257", "9")
    rows = f"{name}\t3\t0.001\t0\tK.LVM[15.9949]EK.A\tP1\tP2\n{other}\t0\t0.4\t1\tK.AAAK.A\tP3\n"
    found = read(tmp_path, "PSMId\tscore\tq-value\tposterior_error_prob\tpeptide\tproteinIds\n" + rows)
    assert found.to_pandas()[["sequence", "charge", "scan", "protein"]].values.tolist() == [
        ["LVM[Oxidation]EK", 2, 257, "P1;P2"]
    ]


def test_a_plain_list_names_the_columns_that_it_ignored(tmp_path):
    notes = read(
        tmp_path, "sequence,charge,Gene,Variable mods,Modifications\nLVMEK,2,ALB,,M3(Oxidation)"
    ).notes
    assert "ignored the columns Gene, Variable mods, Modifications" in notes[1]
    assert notes[2].startswith("Warning: ") and "no column protein" in notes[3]


@pytest.mark.parametrize("write", DIALECTS)
def test_matches_are_filtered_at_one_percent_or_it_is_said(tmp_path, write):
    text = write([*HITS, Hit("AAGGK", 2, 50.0, "P3", q=0.03)])
    found = read(tmp_path, text)
    if write in (dialects.maxquant, dialects.comet, dialects.msfragger):
        assert len(found) == 4 and "no q-values" in " ".join(found.notes)
    else:
        assert (len(found), len(read(tmp_path, text, max_q=0.05))) == (3, 4)


@pytest.mark.parametrize("write", DIALECTS)
def test_a_half_heavy_list_gives_the_clean_lists_clusters(tmp_path, small_run, small_clusters, write):
    rows = read_tsv(small_run / "ids.tsv").itertuples()
    hits = [
        Hit(r.sequence.replace("[Carbamidomethyl]", ""), r.charge, r.rt, r.protein, r.Index % 2 == 0)
        for r in rows
    ]
    found = o18jax.extract(small_run / "run.mzML", read(tmp_path, write(hits)))
    assert list(found["sequence"]) == list(small_clusters["sequence"])
    np.testing.assert_array_equal(found.heights, small_clusters.heights)


@pytest.mark.parametrize(
    "write", [dialects.idxml, dialects.pepxml, dialects.mzidentml, dialects.mztab, dialects.sage]
)
def test_a_truncated_file_is_refused(tmp_path, write):
    with pytest.raises(o18jax.InputError, match="truncated"):
        read(tmp_path, write(HITS)[:-30])


def test_a_sequence_that_does_not_give_the_files_mass_is_dropped_and_counted(tmp_path):
    found = read(tmp_path, dialects.sage(HITS).replace("LVNELTEFAK", "LVNELTEFGK"))
    assert len(found) == 2 and "1 whose sequence does not give" in found.notes[0]


def test_a_file_of_decoys_is_not_silently_empty(tmp_path):
    with pytest.raises(o18jax.InputError, match="3 decoys"):
        read(tmp_path, dialects.sage([hit._replace(decoy=True) for hit in HITS]))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('<!DOCTYPE IdXML [<!ENTITY a SYSTEM "secret.txt">]><IdXML>&a;</IdXML>', "entities"),
        ("<IdXML>" + "<a>" * 5000 + "</a>" * 5000 + "</IdXML>", "nested"),
        ("SpecId\tLabel\tScanNr\tPeptide\na\t1\t5\tK.AAK.A", ".pin file"),
        ("<html></html>", "not identifications"),
        ("sequence,rt\nPEPTIDEK,5", "line 2: the charge is missing"),
        ("sequence,charge\nPEPTIDEK,2\nPEP?IDEK,2", "line 3: the sequence"),
    ],
    ids=lambda text: text[:20],
)
def test_faults_are_named(tmp_path, text, cause):
    with pytest.raises(o18jax.InputError, match=cause):
        read(tmp_path, text)


@pytest.mark.parametrize("row", [" " * 100_000 + "\n", "LVNELTEFAK,2\n"], ids=["blanks", "rows"])
def test_a_compression_bomb_is_refused_before_any_row_is_read(tmp_path, row):
    with pytest.raises(o18jax.InputError, match="bomb"):
        read(tmp_path, "sequence,charge\n?,?,?\n" + row * (80_000_000 // len(row)), gzip.compress)
