"""The tags' names, and their envelopes against the isotope patterns that pyopenms gives for each formula."""

import numpy as np
import pytest
from pyopenms import AASequence, CoarseIsotopePatternGenerator, EmpiricalFormula

from o18jax.chemistry.envelope import Chemistry
from o18jax.chemistry.label import LabelError
from o18jax.chemistry.label_table import label_named
from o18jax.chemistry.proforma import parse_peptide
from o18jax.data.ions import describe_ions
from o18jax.data.labelling import envelope_of, site_groups

TRIPLEX = "amine:C17[13C1]H30N4O4,C14[13C4]H30N3[15N1]O4,C11[13C7]H30N2[15N2]O4"
SILAC, DIMETHYL, MTRAQ = "silac:K0R0,K4R6,K8R10", "dimethyl:28,32,36", "mtraq:0,4,8"


def described(sequences, name):
    return describe_ions(len(sequences), label_named(name), sequence=sequences)


@pytest.mark.parametrize(
    ("name", "sequence", "added"),
    [
        (SILAC, "LVNELTEFAK", ["", "H-4(2)H4", "C-6(13)C6N-2(15)N2"]),
        ("silac:K0R0,K6R10", "LKMELTEFAR", ["", "C-12(13)C12N-4(15)N4"]),
        (DIMETHYL, "LVNELTEFAR", ["C2H4", "C2(2)H4", "(13)C2H-2(2)H6"]),
        (MTRAQ, "LVNELTEFAK", ["C14H24N4O2", "C8(13)C6H24N2(15)N2O2", "C2(13)C12H24(15)N4O2"]),
        ("amine:C6H3NO,[13C6]H3NO", "LVKELTEFAK", ["C18H9N3O3", "(13)C18H9N3O3"]),
    ],
)
def test_each_channel_has_the_pattern_and_the_mass_of_its_formula(name, sequence, added):
    label, ions = label_named(name), described([sequence], name)
    envelope = envelope_of(ions, label, site_groups(ions, label)[0].sites)
    envelope = envelope.fitted_with(envelope.pattern, Chemistry(enrichment=1, conversion=0))
    for channel, start in enumerate(envelope.sites.starts):
        formula = EmpiricalFormula(AASequence.fromString(sequence).getFormula().toString() + added[channel])
        peaks = formula.getIsotopeDistribution(CoarseIsotopePatternGenerator(20)).getContainer()
        expected = [peak.getIntensity() for peak in peaks[:5]]
        np.testing.assert_allclose(envelope.forms[0, channel, start : start + 5], expected, atol=1e-3)
        mass = ions["mass"][0] + envelope.shifts[0, channel, start]
        assert mass == pytest.approx(formula.getMonoWeight(), abs=1e-4)


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        ("SILAC: Lys0, Arg10Lys8", "silac:K0R0,K8R10"),
        ("silac:K0,K6", "silac:K0R0,K6R0"),
        ("Dimethyl:28, 34", "dimethyl:28,34"),
        (TRIPLEX, TRIPLEX),
    ],
)
def test_a_tag_has_one_name_however_it_is_typed(typed, name):
    assert label_named(typed).name == name == label_named(name).name


@pytest.mark.parametrize(
    ("name", "cause", "example"),
    [
        ("silac", "must follow a colon", "silac:K0R0,K8R10"),
        ("silac:K0R0,K7R10", "names no channel", "silac:K0R0,K8R10"),
        ("silac:K8R10", "two or three", "silac:K0R0,K8R10"),
        ("silac:K0R0,K0R0", "no channel is labelled", "silac:K0R0,K8R10"),
        ("dimethyl:36,28", "from the lightest", "dimethyl:28,32,36"),
        ("amine:C6H3NO,C13H3NO", "only in their isotopes", "amine:C6H3NO"),
        ("dimethyl:28,32,34,36", "two or three", "dimethyl:28,32,36"),
        ("mtraq:0,,8", "names no channel", "mtraq:0,4,8"),
        ("amine:C2H4,heavy", "not a formula", "amine:C6H3NO,"),
        ("amine:C2H4,[14C2]H4", "not a formula", "amine:C6H3NO,"),
        ("amine:C2H3Br,[13C2]H3Br", "not modelled", "amine:C6H3NO,"),
        ("itraq:114,115", "choose from", "mtraq:0,4,8"),
    ],
)
def test_a_name_that_cannot_be_read_gets_an_example(name, cause, example):
    with pytest.raises(LabelError, match=f"{cause}.*{example}"):
        label_named(name)


@pytest.mark.parametrize(
    ("name", "channel", "bare", "spellings"),
    [
        (SILAC, "medium", "AEK", "AEK[+4] AEK[+4.0] AEK[+4.03] AEK[Label:2H(4)] _AEK(Lys4)_ AEK[132]"),
        (
            SILAC,
            "heavy",
            "AEK",
            "AEK[+8] AEK[+8.014199] AEK[UNIMOD:259] AEK-[+8.0142] AEK[136.109] AEK[8.0142]",
        ),
        (SILAC, "heavy", "APR", "APR[+10.01] _APR(Arg10)_ APR[166] AP[+6.0138]R[+10.008] APR[MOD:00587]"),
        (
            SILAC,
            "heavy",
            "AK[GG]R",
            "AK[+122.0571]R[+10.0083] AK[+114.043][+8.014]R[+10] AK[UNIMOD:864]R[+10]",
        ),
        (SILAC, "heavy", "AK[Acetyl]R", "AK[+50]R[+10] AK[Acetyl][Label:13C(6)15N(2)]R[Arg10]"),
        (DIMETHYL, "light", "AEK", "AEK [+28]-AEK[+28] n[29]AEK[156] _(DimethNter0)AEK(DimethLys0)_"),
        (DIMETHYL, "medium", "AEK", "[+4]-AEK[+4] [+4.0251]-AEK[+4.0251] A[+32.06]EK[+32.06] n[33]AEK[160]"),
        (DIMETHYL, "heavy", "AEK", "[+36.1]-AEK[+36.1] [Dimethyl][+8.044]-AEK[Dimethyl][+8.044]"),
        (DIMETHYL, "heavy", "KEK", "K[+72.1513]EK[+36.0757] K[+36.08][+36.08]EK[+36] [+36]-K[+36]EK[+36]"),
        (DIMETHYL, "medium", "M[Oxidation]EK", "M[+48.0513]EK[+32.0564] n[33]M[147]EK[160]"),
        (DIMETHYL, "medium", "[Acetyl]-KER", "[Acetyl]-K[+32.0564]ER [+42.0106]-K[+4.025]ER"),
        ("amine:C2H4,[13C2]H4", "heavy", "AEK", "[+30.038]-AEK[+30.038] [+30.04]-AEK[+30.04] AEK[+2.0067]"),
        ("dimethyl:28,34", "heavy", "AEK", "[+34.0631]-AEK[+34.0631] [+34.06]-AEK[+34.06] AEK[+6.03]"),
        (MTRAQ, "medium", "AEK", "[+4.007]-AEK[+4.007] [+4.01]-AEK[+4.01] [+144.1]-AEK[+144.10]"),
        (MTRAQ, "medium", "AEK", "[mTRAQ][+4.0071]-AEK[+140.095][+4] _(mTRAQ-Nter4)AEK(mTRAQ-Lys4)_"),
        (MTRAQ, "heavy", "AEK", "[+148.1092]-AEK[+148.1092] A[+148.11]EK[+148.11] [UNIMOD:1302]-AEK[+148]"),
        (TRIPLEX, "medium", "AEK", "[+371.237]-AEK[+371.237] A[+371]EK[+371] [+4.007]-AEK[+4.007]"),
    ],
)
def test_every_spelling_of_a_channel_is_one_ion(name, channel, bare, spellings):
    label, ions = label_named(name), described([bare, *spellings.split()], name)
    assert set(ions["sequence"]) == {bare}
    assert len(np.unique(ions["tag_sites"], axis=0)) == 1 and np.ptp(ions["mass"]) < 1e-9
    assert {label.channel_of(parse_peptide(text)) for text in spellings.split()} == {channel}


def test_a_blocked_amine_takes_no_tag():
    sites = {
        "AEK": 2,
        "[Acetyl]-AEK": 1,
        "A[+42.0106]EK": 1,
        "Q[Gln->pyro-Glu]EK": 1,
        "AK[GG]EK": 2,
        "[Acetyl]-AER": 0,
        "AEK[+28.0313]": 1,
        "[+32.0564]-AEK": 1,
        "[+16.0282]-PEK[+32.0564]": 2,
    }
    assert described(list(sites), DIMETHYL)["one_step_sites"].tolist() == list(sites.values())


@pytest.mark.parametrize(
    "text",
    ["AW[+17.9992]K", "AAW[+17.9992]", "AW[Oxidation][Label:18O(1)]K", "AW[+2.0042]K", "AW[+35.9983]K"],
)
def test_18o_on_a_tryptophan_is_not_the_terminal_label(text):
    assert parse_peptide(text).label_mass == 0


def test_18o_on_a_glutamine_is_a_deamidation():
    spellings = ["AQ[Deamidated]EK", "AQ[+2.9883]EK-[+4.0085]", "AQ[Deamidated][Label:18O(1)]EK"]
    ions, label = described(spellings, "deamidation"), label_named("deamidation")
    assert set(ions["sequence"]) == {spellings[0]} and set(ions["one_step_sites"]) == {1}
    assert [label.channel_of(parse_peptide(text)) for text in spellings] == ["light", "heavy", "heavy"]


def test_deuterium_may_be_written_as_d():
    assert label_named("amine:C2H4,C2D4") == label_named("amine:C2H4,C2[2H4]")
