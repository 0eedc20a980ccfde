import numpy as np
import pytest

from o18jax.chemistry.peptide import formulas
from o18jax.chemistry.proforma import parse_peptide
from tests.formats.ids.dialects import LABEL, read, table

LIGHT = parse_peptide("LVKELTEFAK").mass


@pytest.mark.parametrize(
    "text",
    [
        "LVK[+4.0085]ELTEFAK",
        "LVK[Label:18O(2)]ELTEFAK",
        "[+4.008]-LVKELTEFAK",
        "LVKELTEFAK[+4]",
        "LVKELTEFAK[+4.01]",
        "LVKELTEFAK[+2.0042][+2.0042]",
        "LVKELTEFAK-[Formula:[18O2]O-2]",
        "LVKELTEFAK[Formula:O(-2) 18O(2)]",
        "_LVKELTEFAK_(18)",
        "_LVKELTEFAK_(18O (Any C-term))",
        "LVKELTEFAK[2x O18]",
    ],
)
def test_the_label_is_found_however_it_is_written(text):
    peptide = parse_peptide(text)
    assert (peptide.proforma, peptide.label_mass) == ("LVKELTEFAK", pytest.approx(LABEL, abs=1e-4))


@pytest.mark.parametrize(
    ("summed", "added"),
    [("+32.0398", 28.0313), ("+46.02", 42.0106), ("+233.1714", 229.1629), ("Formula:C2H4O-2[18O2]", 28.0313)],
)
def test_the_label_is_taken_out_of_a_sum(summed, added):
    assert parse_peptide(f"LVKELTEFAK[{summed}]").mass == pytest.approx(LIGHT + added, abs=1e-4)


@pytest.mark.parametrize("mass", [4.0251, 32.0564, 8.0142, 10.0083, 36.0757])
def test_other_heavy_labels_stay_whole(mass):
    assert parse_peptide(f"LVKELTEFAK[+{mass}]").mass == pytest.approx(LIGHT + mass)


def test_an_unknown_sum_is_told_from_its_light_partner(tmp_path):
    found = read(tmp_path, "sequence,charge\nAAAK[+321.1234],2\nGGGK[+325.1319],2\nK[+4.0085]GK[+4.0085],2")
    assert list(found["sequence"]) == ["AAAK[+321.1234]", "GGGK[+321.1234]"]
    assert list(found["identified"]) == ["light", "heavy"] and "1 with more 18O" in found.notes[0]


def test_an_unknown_name_weighs_what_the_files_mass_says(tmp_path):
    added = {
        "_LVK(Mine (K))ELTEFAK_": 123.4567,
        "_LVK(Mine (K))ELTEFAK(Mine (K))_(18O)": 2 * 123.4567 + LABEL,
        "_(Yours)LVK(Mine (K))ELTEFAK_": 123.4567 + 50.05,
        "_LVK(gl)ELTEFAK_": 114.0429,
    }
    fixed = {"Raw file": "run", "Charge": 2, "Retention time": 1}
    found = read(
        tmp_path, table([fixed | {"Modified sequence": s, "Mass": LIGHT + m} for s, m in added.items()])
    )
    np.testing.assert_allclose(found["mass"] - LIGHT, [123.4567, 246.9134, 173.5067, 114.0429], atol=2e-4)


def test_a_bare_mass_has_a_formula():
    by_name, by_mass, unknown, bare = formulas(
        [parse_peptide(f"AAK{tag}") for tag in ("[GG]", "[+114.0429]", "[+1111.5555]", "")]
    )
    np.testing.assert_array_equal(by_mass, by_name)
    assert (unknown - bare)[0] == pytest.approx(49.4, abs=0.5)  # averagine's carbons


def test_an_open_searchs_shift_is_added_or_its_match_dropped(tmp_path):
    shifts = [0.001, 1.0035, LABEL, 79.9663, 79.9663 + LABEL, 0.984, 151.9]
    fixed = {
        "Peptide": "LVKELTEFAK",
        "Charge": 2,
        "Assigned Modifications": "",
        "Calculated Peptide Mass": LIGHT,
    }
    rows = [
        {"Spectrum": f"a.{n}.{n}.2", **fixed, "Observed Mass": LIGHT + shift}
        for n, shift in enumerate(shifts)
    ]
    found = read(tmp_path, table(rows))
    np.testing.assert_allclose(found["mass"] - LIGHT, [0, 0, 0, 79.9663, 79.9663, 0.984], atol=2e-4)
    assert list(found["identified"] == "heavy") == [False, False, True, False, True, False]
    assert "1 whose precursor is shifted" in found.notes[0]
