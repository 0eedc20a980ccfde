"""What counts for a protein or a site, on planted clusters."""

import numpy as np
import pytest

import o18jax
from o18jax import Clusters, InputError
from o18jax.chemistry.label_table import LABELS
from o18jax.data.ions import describe_ions
from o18jax.data.site_evidence import settle_sites
from o18jax.data.tables import text_column
from o18jax.summary.groups import infer_groups
from o18jax.summary.protein_fdr import protein_q_values
from o18jax.summary.sites import SitePeptide, map_sites
from tests.support import eluting

# Isomers of the planted peptide, so that all have its isotope pattern.
FIRST, SECOND, THIRD = "LVNELTEFAK", "VNELTEFALK", "NELTEFALVK"


def fitted(sequences, ratios, protein="P", **flags):
    heights = [eluting(ratio, noise=0.01, seed=seed) for seed, ratio in enumerate(ratios)]
    clusters = Clusters.from_dense(heights, sequence=sequences, protein=protein, charge=2)
    return o18jax.fit(clusters, "bilinear", fitness_check=False, **flags)


def test_phosphopeptides_stay_out_of_their_protein_unless_asked_for():
    sequences = [FIRST, *(text.replace("T", "T[Phospho]") for text in (FIRST, SECOND, THIRD))]
    found = fitted(sequences, [1, 4, 4, 4])
    assert found.table("proteins")["ratio"] == pytest.approx([1], rel=0.03)
    assert list(found.table("peptides")["left_out"]) == ["", "modified", "modified", "modified"]
    assert fitted(sequences, [1, 4, 4, 4], keep_modified=True).table("proteins")["ratio"] == pytest.approx(
        [4], rel=0.05
    )


def test_i_and_l_are_one_residue():
    found = fitted([FIRST, FIRST.replace("L", "I"), SECOND, THIRD], [1] * 4, ["A", "B", "A", "B"])
    assert list(found.table("peptides")["left_out"]) == ["shared", "", ""]


def test_a_protein_may_need_several_peptides():
    proteins = fitted([FIRST, SECOND, THIRD], [2] * 3, ["A", "A", "B"], min_peptides=2).table("proteins")
    assert list(proteins["status"]) == ["ok", "few_peptides"] and np.isnan(proteins["ratio"][1])


def test_a_protein_with_one_light_ion_has_that_ions_bound():
    found = fitted([FIRST], [0])
    [protein] = found.to_pandas("proteins").itertuples()
    assert protein.status == found["status"][0] == "light_only" and np.isnan(protein.ratio_low)
    assert protein.ratio_high == found["ratio_high"][0]


def test_excluded_ions_keep_their_rows_and_count_nowhere(tmp_path):
    (path := tmp_path / "out.csv").write_text(
        f"Peptide;z;Protein;why\n{SECOND.lower()};;;odd\n{FIRST};3;;\n;;Q1;\n"
    )
    with pytest.warns(UserWarning, match="no ion fits the lines 3"):
        found = fitted([FIRST, SECOND, THIRD], [1, 4, 1], ["P", "P", "sp|Q1|X_HUMAN"], exclude=path)
    assert list(found["status"]) == ["ok", "excluded", "excluded"]
    assert found.table("proteins")["ratio"] == pytest.approx([1], rel=0.03)
    found.write(tmp_path / "results", write="tsv")
    assert list(o18jax.read_estimates(tmp_path / "results").table("exclusions")["charge"]) == ["", "3", ""]
    path.write_text("protein,why\n,odd\n")
    with pytest.raises(InputError, match="line 2: this row names none"):
        fitted([FIRST], [1], exclude=path)


def test_a_fasta_file_annotates_and_tells_a_proteins_last_peptide(tmp_path):
    (path := tmp_path / "db.fasta").write_text(
        f">sp|P|X_HUMAN Some name OS=Man GN=G1\n{'M' * 19}K{FIRST.replace('L', 'I')}{SECOND}\n"
    )
    found = fitted([FIRST, SECOND], [2, 0], fasta=path)
    [protein] = found.to_pandas("proteins").itertuples()
    assert (protein.gene, protein.description, protein.coverage, protein.bounds) == (
        "G1",
        "Some name",
        0.5,
        0,
    )
    assert list(found["status"]) == ["ok", "c_terminal"] and list(found.table("peptides")["start"]) == [
        21,
        31,
    ]
    found.write(tmp_path, write="mztab")
    assert "PRT\tP\tSome name\t" in (tmp_path / "results.mzTab").read_text()
    with pytest.warns(UserWarning, match="does not fit the identifications"):
        fitted([THIRD], [1], fasta=path)


@pytest.mark.parametrize(
    ("sequence", "following", "other", "count"),
    [
        ("AAN[Deamidated]K", "T", "GGK", 1),
        ("AAN[Deamidated]K", "A", "AAN[+2.9883]K", 0),
        ("AAN[Deamidated]K", "", "GGK", 0),
        ("AAN[Deamidated]K", "", "AAN[+2.9883]K", 1),
        ("AAN[Deamidated]K", "", "AAN[Deamidated]KSGR", 1),
        ("AN[Deamidated]VCK", "", "GGK", 0),
        ("AN[Deamidated]VCK", "", "GRAN[+2.9883]VCK", 1),
    ],
)
def test_an_open_sequon_is_settled_by_what_follows_or_by_another_run(sequence, following, other, count):
    label = LABELS["glycosite"]
    first = describe_ions(1, label, sequence=sequence) | {"next_residues": text_column([following])}
    assert settle_sites([first, describe_ions(1, label, sequence=other)], label, None)[sequence] == count


@pytest.mark.parametrize(
    ("starts", "names"), [((11, 8, 11, 8), ["P:M12", "P:M16"]), ((0,) * 4, ["P:AMK:M2", "P:AMKGGMR:M6"])]
)
def test_peptides_that_hold_one_site_are_pooled(starts, names):
    held = {"AMK": [2], "GGKAMK": [5], "AMKGGMR": [2, 6], "GGKAMKGGMR": [5, 9]}
    sites = map_sites(
        SitePeptide(text, "P", start, held[text]) for text, start in zip(held, starts, strict=True)
    )
    assert list(sites.of_peptide.values()) == [names[:1]] * 2 + [names[1:]] * 2
    assert [sites.sites[name].measured_with for name in names] == ["", names[0]]


def test_protein_q_values_count_the_decoys_that_beat_their_targets():
    groups = infer_groups([describe_ions(4, sequence=["AK", "CK", "DK", "EK"], protein=list("ABCD"))])
    scores, decoys = {"AK": 9.0, "CK": 8.0, "DK": 6.0, "EK": 3.0}, {"rev_A": 8.5, "rev_Z": 7.0, "rev_D": 4.0}
    assert protein_q_values(groups, scores, {"run": {"decoy_scores": decoys}}) == {
        "A": 0,
        "B": 0,
        "C": 1 / 3,
        "D": 1,
    }
    assert not protein_q_values(groups, scores, {"run": {"decoy_scores": decoys}, "filtered": {}})
