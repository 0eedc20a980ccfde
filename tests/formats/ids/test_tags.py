"""Lists of tagged peptides: as engines write them, as targets, and under the wrong label."""

import numpy as np
import pytest
from pyopenms import AASequence

import o18jax
from o18jax.chemistry.label_table import label_named
from o18jax.extraction.targets import as_targets, other_label_warning
from tests.formats.ids.dialects import PROTON, REAGENT, read, table

TRIPLEX = "amine:C17[13C1]H30N4O4,C14[13C4]H30N3[15N1]O4,C11[13C7]H30N2[15N2]O4"
# What each channel adds to the N-terminus and to the K of LVNELTEFAK.
CHANNELS = {
    "silac:K0R0,K4R6,K8R10": [(0, 0), (0, 4.025107), (0, 8.014199)],
    "dimethyl:28,32,36": [(28.0313,) * 2, (32.056407,) * 2, (36.07567,) * 2],
    "mtraq:0,4,8": [(140.094963,) * 2, (144.102063,) * 2, (148.109162,) * 2],
    TRIPLEX: [(367.23006,) * 2, (371.23716,) * 2, (375.24426,) * 2],
}
PEPTIDE = "LVNELTEFAK"


def weight(letters):
    return AASequence.fromString(letters).getMonoWeight()


def sage(added, decimals):
    def spelt(first, last):
        return f"[+{first:.{decimals}f}]-" * bool(first) + PEPTIDE + f"[+{last:.{decimals}f}]" * bool(last)

    fixed = {"scannr": "", "label": 1, "charge": 2}
    return table(
        [
            fixed | {"peptide": spelt(*own), "calcmass": weight(PEPTIDE) + sum(own), "rt": n}
            for n, own in enumerate(added)
        ]
    )


def fragpipe(added, decimals):
    """It writes the N-terminus's tag on the first residue."""
    rows = [
        {
            "Spectrum": f"run.{n}.{n}.2",
            "Peptide": PEPTIDE,
            "Charge": 2,
            "Calculated Peptide Mass": weight(PEPTIDE) + sum(own),
            "Assigned Modifications": ", ".join(
                f"{at}({mass:.{decimals}f})" for at, mass in zip(("1L", "10K"), own, strict=True) if mass
            ),
        }
        for n, own in enumerate(added, 1)
    ]
    return table(rows)


def pepxml(added, decimals):
    def query(number, first, last):
        terminus = f'mod_nterm_mass="{first + 1.007825:.{decimals}f}"' * bool(first)
        lysine = f'<mod_aminoacid_mass position="10" mass="{last + 128.094963:.{decimals}f}"/>' * bool(last)
        return (
            f'<spectrum_query assumed_charge="2" start_scan="{number}"><search_hit hit_rank="1" '
            f'peptide="{PEPTIDE}" protein="P1" calc_neutral_pep_mass="{weight(PEPTIDE) + first + last}">'
            f"<modification_info {terminus}>{lysine}</modification_info></search_hit></spectrum_query>"
        )

    queries = "".join(query(number, *own) for number, own in enumerate(added, 1))
    return f"<msms_pipeline_analysis><msms_run_summary>{queries}</msms_run_summary></msms_pipeline_analysis>"


def plain(folder, sequences):
    return read(folder, table([{"sequence": text, "charge": 2, "rt": n} for n, text in enumerate(sequences)]))


def ions_of(ids, label):
    return as_targets(ids, label_named(label))[0].ions


def warning(ids, label):
    return "".join(note.text for note in other_label_warning(ids, label_named(label)))


@pytest.mark.parametrize("write", [sage, fragpipe, pepxml])
@pytest.mark.parametrize("label", CHANNELS)
def test_three_channels_are_one_ion_with_any_number_of_decimals(tmp_path, label, write):
    for decimals in (0, 1, 2, 3, 4, 6):
        ids = read(tmp_path, write(CHANNELS[label], decimals))
        ions = ions_of(ids, label)
        assert list(ions["sequence"]) == [PEPTIDE] * 3, decimals
        assert set(ions["identified"]) == {"light+medium+heavy"}
        np.testing.assert_allclose(ions["mass"], weight(PEPTIDE) + sum(CHANNELS[label][0]), atol=1e-4)
        assert not warning(ids, label)


def test_identified_names_the_channels_that_were_found(tmp_path):
    ids = plain(tmp_path, ["AAK", "AAK[+8.0142]", "GGK[+4]", "SSR[+10.0083]", "TTR[+6.0201]", "TTR"])
    found = ions_of(ids, "silac:K0R0,K4R6,K8R10")["identified"]
    assert list(found) == ["light+heavy"] * 2 + ["medium", "heavy"] + ["light+medium"] * 2
    assert ions_of(ids, "silac:K0R0,K8R10")["identified"][0] == "both"


def test_a_bare_peptide_has_no_tag_only_where_the_list_writes_its_tags(tmp_path):
    for others, sites in (
        (["[+28.0313]-GGK[+28.0313]", "[+36.0757]-SSR"], [0, 2, 1]),
        (["GGK", "[+8.0444]-SSR"], [2, 2, 1]),
    ):
        ions = ions_of(plain(tmp_path, ["AAK", *others]), "dimethyl:28,36")
        assert list(ions["one_step_sites"]) == sites
        assert ions["mass"][0] == pytest.approx(weight("AAK") + sites[0] * 28.0313, abs=1e-4)


@pytest.mark.parametrize(
    ("label", "tag"), [("dimethyl:28,36", 28.0313), ("dimethyl:28,36", 0), (TRIPLEX, 367.23006)]
)
def test_maxquants_mass_may_hold_an_unwritten_light_tag(tmp_path, label, tag):
    sites = {"AAEK": 2, "AAER": 1, "AKAEK": 3, "ACEK": 2, "(ac)AAEK": 1}
    others = [
        weight(text.removeprefix("(ac)")) + REAGENT * ("C" in text) + 42.010565 * ("(" in text)
        for text in sites
    ]
    rows = [
        {"Raw file": "run", "Modified sequence": f"_{text}_", "Charge": 2, "Retention time": 1}
        | {"Mass": mass + tag * count, "Labeling State": count % 2}
        for (text, count), mass in zip(sites.items(), others, strict=True)
    ]
    ions = ions_of(read(tmp_path, table(rows)), label)
    assert list(ions["sequence"]) == ["AAEK", "AAER", "AKAEK", "AC[Carbamidomethyl]EK", "[Acetyl]-AAEK"]
    np.testing.assert_allclose(
        ions["mass"] - others, np.multiply([*sites.values()], tag or 28.0313), atol=1e-4
    )
    assert list(ions["identified"]) == ["light", "heavy", "heavy", "light", "heavy"]


def test_maxquants_silac_evidence_shows_its_label_by_its_channels(reference):
    ids = o18jax.read_identifications(reference / "formats/ids/maxquant_silac_evidence.txt")
    label = "silac:K0R0,K4R6,K8R10"
    assert warning(ids, "c-terminus").endswith(f"--label {label}") and not warning(ids, label)
    ions = ions_of(ids, label)
    assert list(ions["identified"][:3]) == ["medium", "heavy", "light"]
    np.testing.assert_allclose(ions["mass"][:2], [823.466435, 1745.85057], atol=1e-4)


@pytest.mark.parametrize(
    ("spelt", "column"), [("(mTRAQ-n-{0})LVNELTEFAK(mTRAQ-K-{0})", ""), ("(mTRAQ)LVNELTEFAK(mTRAQ)", "{}")]
)
def test_diann_names_its_channels(tmp_path, spelt, column):
    rows = [
        {"Precursor.Id": "x", "Modified.Sequence": spelt.format(name), "Precursor.Charge": 2, "RT": name}
        | {
            "Q.Value": 0,
            "Channel": column.format(name),
            "Precursor.Mz": (weight(PEPTIDE) + sum(own)) / 2 + PROTON,
        }
        for name, own in zip((0, 4, 8), CHANNELS["mtraq:0,4,8"], strict=True)
    ]
    ions = ions_of(read(tmp_path, table(rows)), "mtraq:0,4,8")
    assert list(ions["sequence"]) == [PEPTIDE] * 3 and set(ions["identified"]) == {"light+medium+heavy"}


SILAC = "AAK AAK[+8.0142] GGR[+10.0083]"
DIMETHYL = "[Dimethyl]-AAK[Dimethyl] [+32.0564]-GGR [+36.0757]-AAK[+36.0757]"
OXYGEN = "AAK AAK[+4.0085] GGR-[Label:18O(2)]"
DEAMIDATION = "ANGAK-[+4.0085] AN[+2.9883]GAK-[+4.0085] AQ[+2.9883]EK-[+4.0085] AN[+2.9883]GTK-[+4.0085]"
GLYCOSITE = "AN[+2.9883]GTK AN[+2.9883]ASK AN[Deamidated]GSR"


@pytest.mark.parametrize(
    ("sequences", "chosen", "fitting"),
    [
        (SILAC, "c-terminus", "silac:K0R0,K8R10"),
        (SILAC, "silac:K0R0,K6R6", "silac:K0R0,K8R10"),
        (SILAC, "mtraq:0,8", "silac:K0R0,K8R10"),
        (DIMETHYL, "c-terminus", "dimethyl:28,32,36"),
        (DIMETHYL, "dimethyl:28,32", "dimethyl:28,32,36"),
        (DIMETHYL, "dimethyl:32,36", "dimethyl:28,32,36"),
        ("AAK [+4.0251]-AAK[+4.0251]", "c-terminus", "dimethyl:28,32"),
        ("AAK [+4.0071]-AAK[+4.0071]", "c-terminus", "mtraq:0,4"),
        ("[+367.230]-AAK[+367.230] [+371.237]-AAK[+371.237]", "c-terminus", "+371.2370>"),
        (OXYGEN, "silac:K0R0,K4R6", "c-terminus"),
        (OXYGEN, "mtraq:0,4", "c-terminus"),
        (DEAMIDATION, "c-terminus", "deamidation"),
        (GLYCOSITE, "c-terminus", "glycosite"),
        (f"{GLYCOSITE} {OXYGEN}", "glycosite", "c-terminus+glycosite"),
    ],
)
def test_another_label_is_named(tmp_path, sequences, chosen, fitting):
    assert warning(plain(tmp_path, sequences.split()), chosen).endswith(fitting)


@pytest.mark.parametrize(
    ("sequences", "chosen"),
    [
        ("[Dimethyl]-AAK[Dimethyl] [+28.0313]-AAK[+32.0398] [+28.03]-GGR[+4.01]", "c-terminus"),
        ("AAK[+4] AAK[+4.01] [Acetyl]-GGR", "c-terminus"),
        ("[Dimethyl]-AAK[Dimethyl] [Dimethyl]-AAK[+36.0455]", "silac:K0R0,K8R10"),
        (DEAMIDATION, "deamidation"),
        ("N[+2.9883]GAK N[Deamidated]GAK", "deamidation"),
        ("M[+17.9992]AK M[+18]GK M[Oxidation]AK", "methionine"),
        (f"{GLYCOSITE} AQ[+2.9883]EK AN[+2.9883]GAK", "glycosite"),
        (f"{GLYCOSITE} {OXYGEN}", "c-terminus+glycosite"),
    ],
)
def test_a_list_of_the_chosen_label_gets_no_warning(tmp_path, sequences, chosen):
    assert not warning(plain(tmp_path, sequences.split()), chosen)


def test_a_fixed_light_dimethyl_stays_on_an_18o_peptide(tmp_path):
    ions = ions_of(
        plain(tmp_path, ["[+28.0313]-AAK[+28.0313]", "[+28.0313]-AAK[+32.0398]", "[+28.0313]-AAK[+30.04]"]),
        "c-terminus",
    )
    assert set(ions["identified"]) == {"both"}
    np.testing.assert_allclose(ions["mass"], weight("AAK") + 2 * 28.0313, atol=1e-4)


def test_the_terminal_label_makes_no_deamidated_form_heavy(tmp_path):
    ids = plain(tmp_path, ["AN[Deamidated]GK-[+4.0085]", "GN[+2.9883]GK-[+4.0085]"])
    assert list(ions_of(ids, "deamidation")["identified"]) == ["light", "heavy"]
