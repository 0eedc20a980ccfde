"""Tags by discovery and with identifications, on real pairs and on runs from another simulator."""

import numpy as np
import pandas as pd
import pytest

import o18jax
from benchmarks import tags
from o18jax.data.settings import ExtractSettings
from o18jax.extraction.discovery.search import discover_in_run
from o18jax.formats.spectra.survey import read_survey


def discovered(reference, name, label):
    run = read_survey(reference / name / "run.mzML.gz", spots=False)
    ions = discover_in_run(run.streams(), ExtractSettings(label=label)).targets.ions
    return pd.DataFrame({column: ions[column] for column in ("mass", "charge", "rt", "alignment")})


def ratios_at(ions, masses):
    """The ratios of the `ok` ions of these masses, of which there must be one each."""
    ok = ions[ions.status == "ok"]
    return [ok.ratio[np.abs(ok.mass - mass) < 0.01].item() for mass in masses]


@pytest.mark.parametrize(("name", "least"), [("simulated/silac", 0.7), ("simulated/dimethyl", 0.8)])
def test_most_strong_ions_are_clear_and_few_clear_ones_are_false(reference, name, least):
    truth, ions = tags.truth_of(name), discovered(reference, name, tags.RUNS[name].ours)
    same = tags.matches(ions[ions.alignment == "clear"], truth)
    assert same.any(axis=0)[truth.signal_to_limit >= 10].mean() >= least
    assert same.any(axis=1).mean() >= 0.98


@pytest.mark.parametrize("label", ["silac:K0R0,K8R10", "dimethyl:28,32,36", "mtraq:0,4"])
def test_an_unlabelled_digest_has_hardly_any_pairs(reference, label):
    assert (discovered(reference, "slices/hek293_2", label).alignment == "clear").mean() <= 0.01


def test_the_triplex_by_discovery(reference):
    """Its channels were probably mixed evenly. Most of its ions are weak, and lie among neighbours."""
    ions = tags.quantified("real-pairs/triplex")
    for prefix in ("", "medium_"):
        found = tags.figures(ions, None, prefix)
        assert found["ok"] >= 90 and found["median"] == pytest.approx(1, rel=0.15)
        assert found["gross"] <= 0.06 and found["coverage"] >= 0.9


def test_the_silac_pairs_of_openms(reference):
    """SILACAnalyzer gives these four ratios."""
    found = ratios_at(tags.quantified("real-pairs/silac"), [1823.987, 1789.895, 1803.946, 1748.786])
    assert sorted(found) == pytest.approx([1.40, 1.45, 1.47, 1.57], rel=0.15)


def test_the_dimethyl_pairs_of_openms(reference):
    """FeatureFinderMultiplex 3.6 gives these ratios. The heavy forms elute about 3 s earlier."""
    found = ratios_at(tags.quantified("real-pairs/dimethyl-narrow"), [1163.727, 1171.658])
    assert found == pytest.approx([1.01, 1.05], rel=0.15)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_ten_scans_with_the_list_of_a_longer_run(reference):
    """The lead is 3 s for eight atoms in `dimethyl-narrow`, and here the run's ends must not hide it."""
    folder, flags = reference / "real-pairs/dimethyl-short", {"label": "dimethyl:28,34", "neighbours": False}
    clusters = o18jax.extract(folder / "run.mzML.gz", folder / "ids.tsv", **flags)
    assert (clusters.spectra.counts > 0).sum() >= 10
    assert 0.2 < clusters.provenance["runs"]["run"]["deuterium_lead"] < 0.7
