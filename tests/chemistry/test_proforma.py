from contextlib import suppress

import pyopenms
import pytest
from hypothesis import given
from hypothesis import strategies as st

from o18jax.chemistry.modifications import PeptideError
from o18jax.chemistry.proforma import parse_peptide

PIECES = [
    *"ACKMXnc[]()<>@-+._/|0159 ",
    "[Oxidation]",
    "(ox)",
    "[+15.995]",
    "[Formula:",
    "UNIMOD:",
    "[4.0085]",
]


@pytest.mark.parametrize(
    "text",
    [
        "[Acetyl]-PEM[Oxidation]K",
        "[+42.0106]-PEM[+15.995]K-[+4.008491]",
        "[UNIMOD:1]-PEM[MOD:00719]K[Label:18O(2)]/2",
        ".(Acetyl)PEM(Oxidation)K.(Label:18O(2))",
        ".(UniMod:1)PEM(UniMod:35)K.(UniMod:258)",
        "_(ac)PEM(ox)K_",
        "_(Acetyl (Protein N-term))PEM(Oxidation (M))K_",
        "R.n[+42.0106]PEM[+15.9949]Kc[+4.0085].A",
        "<[Oxidation]@M>[Acetyl]-PEMK",
    ],
)
def test_every_spelling_gives_one_peptide_without_its_label(text):
    peptide = parse_peptide(text)
    assert peptide.proforma == "[Acetyl]-PEM[Oxidation]K"
    assert peptide.mass == pytest.approx(
        pyopenms.AASequence.fromString(".(Acetyl)PEM(Oxidation)K").getMonoWeight()
    )


def test_an_unknown_mass_shifts_the_peptide():
    assert parse_peptide("PEK[+123.4567]").mass - parse_peptide("PEK").mass == pytest.approx(123.4567)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("PEXK", "residue"),
        ("PEM[Oxydation]K", "Unimod"),
        ("PEM[ox", "closed"),
        ("PEM[147]K", "sign"),
        ("", "residues"),
    ],
)
def test_faults_are_named(text, cause):
    with pytest.raises(PeptideError, match=cause):
        parse_peptide(text)


@given(st.one_of(st.text(max_size=30), st.lists(st.sampled_from(PIECES), max_size=14).map("".join)))
def test_any_text_gives_a_peptide_that_reads_back_or_our_error(text):
    with suppress(PeptideError):
        peptide = parse_peptide(text)
        assert parse_peptide(peptide.proforma).mass == pytest.approx(peptide.mass, abs=0.01)
