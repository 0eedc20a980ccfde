import gzip

import numpy as np
import pytest

import o18jax
from tests.formats.ids import dialects
from tests.formats.ids.dialects import DIALECTS, Hit
from tests.support import read_tsv

HITS = [
    Hit("ACDmK", 2, 120.0, "P1", heavy=True),
    Hit("LVNELTEFAK", 3, 600.0, "P2"),
    Hit("CCTESLVNR", 2, 90.0, "P2"),
]


def read(tmp_path, text, pack=bytes, **flags):
    """Under a name that says nothing of its format."""
    (tmp_path / "matches.dat").write_bytes(pack(text.encode()))
    return o18jax.read_identifications(tmp_path / "matches.dat", **flags)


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


@pytest.mark.parametrize("write", DIALECTS)
def test_matches_are_filtered_at_one_percent_or_it_is_said(tmp_path, write):
    text = write([*HITS, Hit("AAGGK", 2, 50.0, "P3", q=0.03)])
    found = read(tmp_path, text)
    if write in (dialects.maxquant, dialects.comet):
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
        ("<html></html>", "not identifications"),
        ("sequence,rt\nPEPTIDEK,5", "line 2: the charge is missing"),
        ("sequence,charge\nPEPTIDEK,2\nPEP?IDEK,2", "line 3: the sequence"),
    ],
    ids=lambda text: text[:20],
)
def test_faults_are_named(tmp_path, text, cause):
    with pytest.raises(o18jax.InputError, match=cause):
        read(tmp_path, text)


def test_a_compression_bomb_is_refused(tmp_path):
    with pytest.raises(o18jax.InputError, match="bomb"):
        read(tmp_path, "sequence,charge\n" + (" " * 100_000 + "\n") * 800, gzip.compress)
