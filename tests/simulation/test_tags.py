import numpy as np
import pytest
from pyopenms import AASequence, CoarseIsotopePatternGenerator, EmpiricalFormula
from scipy import stats

from o18jax.data.ions import describe_ions
from o18jax.simulation.instrument import Instrument, acquire
from o18jax.simulation.mixture import Mixture
from o18jax.simulation.tagged_peaks import tagged_peaks
from tests.support import cli, read_tsv

TINY = ("--ions", 300, "--minutes", 1)


def one_ion(sequence, mixture, **columns):
    truth = describe_ions(1, mixture.labelling, sequence=sequence, charge=2, rt=30.0)
    columns = {"abundance": 4e6, "ratio": 3.0, "lead_per_deuterium": 0.5} | columns
    return truth | {name: np.array([value]) for name, value in columns.items()}


def pattern(sequence, added=""):
    formula = EmpiricalFormula(AASequence.fromString(sequence).getFormula().toString() + added)
    peaks = formula.getIsotopeDistribution(CoarseIsotopePatternGenerator(12)).getContainer()
    return np.array([peak.getIntensity() for peak in peaks])


def test_silacs_peaks_follow_enrichment_conversion_and_purity():
    mixture = Mixture(label="silac:K0R0,K8R10", enrichment=0.98, conversion=0.2, culture_purity=0.9)
    shifts, heights, _ = tagged_peaks(one_ion("LVPELTEFAR", mixture), mixture)
    expected = np.zeros(40)
    expected[:12] = (1 + 3 * 0.1) * pattern("LVPELTEFAR")
    for share, atoms, added in ((0.8, 10, "C-6N-4"), (0.2, 16, "C-11N-5")):
        heavy = np.convolve(stats.binom.pmf(range(atoms + 1), atoms, 0.98), pattern("LVPELTEFAR", added))
        expected[: len(heavy)] += 3 * 0.9 * share * heavy
    found = np.bincount(np.round(shifts[heights > 0]).astype(int), heights[heights > 0], 40)
    np.testing.assert_allclose(found / 1e6, expected, atol=1e-4)


def test_deuterium_makes_each_channel_elute_earlier():
    mixture = Mixture(label="dimethyl:28,32,36", minutes=1)
    truth = one_ion("LVNELTEFAK", mixture, medium_ratio=1.0)
    run = acquire(truth, mixture, Instrument(noise_peaks=0, interval=0.25), np.random.default_rng(0))
    mz, height, time = run.peaks.rows["mz"], run.peaks.rows["height"], run.time[run.peaks.owners]
    channels = (np.abs(mz - 582.31897 - tag) < 0.005 for tag in (28.0313, 32.0564, 36.0757))
    light, *others = (np.average(time[own], weights=height[own]) for own in channels)
    np.testing.assert_allclose(light - np.array(others), [8 * 0.5, 12 * 0.5], atol=0.2)


def test_three_channels_make_a_cohort(tmp_path):
    cli("simulate", "--label", "mtraq:0,4,8", "--cohort", 2, "--design", "paired", *TINY, "-o", tmp_path)
    sheet, changes = read_tsv(tmp_path / "sheet.tsv"), read_tsv(tmp_path / "truth.tsv")
    assert list(sheet.medium) == list(sheet.heavy)[::-1] and set(sheet.medium_subject) == {"patient2"}
    first, second = (
        read_tsv(tmp_path / f"{name}.truth.tsv").dropna(subset="protein") for name in sheet["sample"]
    )
    # A patient's own level cancels between the two mixtures, and leaves the treatment.
    for column, sign in (("ratio", 1), ("medium_ratio", -1)):
        moved = sign * np.log2(first[column] / second[column]).groupby(first.protein).mean()
        is_changed = changes.set_index("protein").log2_ratio > 0
        assert moved[is_changed].mean() - moved[~is_changed].mean() == pytest.approx(1, abs=0.5)
    written = "".join(read_tsv(tmp_path / "mix001.ids.tsv").sequence)
    assert all(mass in written for mass in ("+140.0950", "+144.1021", "+148.1092"))


def test_a_deamidated_form_elutes_after_its_peptide_and_shares_its_exchange(tmp_path):
    cli("simulate", "--label", "deamidation", *TINY, "-o", tmp_path)
    truth = read_tsv(tmp_path / "truth.tsv")
    truth["peptide"] = truth.sequence.str.replace("[Deamidated]", "")
    forms = truth.query("kind == 'labelled'")
    pairs = forms.merge(truth.query("kind == 'no_site'"), on=["peptide", "charge"], suffixes=("", "_plain"))
    assert len(pairs) == len(forms) > 100 and (pairs.rt > pairs.rt_plain + 5).all()
    assert (pairs.incorporation == pairs.incorporation_plain).all() and pairs.incorporation.std() > 0.05
    np.testing.assert_allclose(forms.artefact, forms.ratio / (1 + forms.ratio), rtol=1e-5)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("dimethyl:28,32", "--purity", 0.9), "takes no --purity"),
        (("silac:K0,K8", "--replicates"), "LC-MS run"),
        (("deamidation", "--replicates"), "LC-MS run"),
    ],
)
def test_what_cannot_be_simulated_is_refused(tmp_path, flags, cause):
    assert cause in cli("simulate", "--label", *flags, "-o", tmp_path, code=2).stderr
