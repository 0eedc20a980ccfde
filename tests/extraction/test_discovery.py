import numpy as np
import pyopenms
import pytest

import o18jax
from benchmarks.discovery import accuracy, water
from o18jax.formats.truth import read_truth
from o18jax.summary.metrics import match_ions
from tests.support import PEPTIDE, envelope, read_tsv

NOISE = np.linspace(310.3, 1790.3, 100), np.full(100, 500.0)


def planted(sequence, charge, ratio, incorporation=0.9, missing=()):
    mass = pyopenms.AASequence.fromString(sequence).getMonoWeight()
    height = 1e6 * envelope(ratio, incorporation, sequence)
    height[list(missing)] = 0
    return mass, ((mass + np.arange(10) * 1.0023) / charge + 1.007276, height * (height > 500))


def find(*spectra, **flags):
    return o18jax.find_clusters(*map(np.concatenate, zip(NOISE, *spectra, strict=True)), **flags)


@pytest.mark.parametrize("charge", range(1, 7))
@pytest.mark.parametrize("ratio", [0.1, 1, 10])
def test_a_planted_cluster_is_found_once(charge, ratio):
    mass, peaks = planted(PEPTIDE * (1 + charge // 3), charge, ratio)
    found = find(peaks)
    assert found["charge"].tolist() == [charge]
    assert found["mass"][0] == pytest.approx(mass, rel=5e-6)
    assert found["ratio"][0] == pytest.approx(ratio, rel=0.3)


def test_gaps_and_interleaved_clusters():
    (first, gapped), (_, other) = (
        planted(PEPTIDE, 2, 1, 0.99, missing=[3]),
        planted("LVNELTEFAKGGSSDDK", 3, 2),
    )
    other = other[0] - other[0][0] + gapped[0][0] + 0.11, other[1]
    found = find(gapped, other)
    assert sorted(found["charge"]) == [2, 3]
    assert found["mass"][found["charge"] == 2] == pytest.approx(first, rel=5e-6)


def test_pure_water_leaves_one_channel_ambiguous_and_impure_water_does_not():
    mass, heavy = planted(PEPTIDE, 2, 1e6, 0.9)
    found = find((heavy[0], heavy[1] / 1e6), purity=0.9)
    assert (found["mass"][0], found["alignment"][0]) == (pytest.approx(mass, rel=5e-6), "clear")
    _, (mz, light) = planted(PEPTIDE, 2, 0)
    assert find((mz, light / 100), purity=0.999)["alignment"][0] == "light_or_heavy"


def test_impure_water_settles_extreme_ratios_better():
    assert all(row["90% water"] > row["99% water"] for row in water() if row["ratio"] in (0.01, 100))


def test_varying_the_sulphur_fits_a_peptide_rich_in_it():
    _, peaks = planted("MCMMACMK", 2, 0.3)
    plain, varied = (find(peaks, vary_sulphur=on) for on in (False, True))
    assert varied["score"][0] < plain["score"][0]


def test_nothing_gives_nothing_and_nonsense_an_error():
    assert len(o18jax.find_clusters([], [])["mass"]) == len(find()["mass"]) == 0
    with pytest.raises(o18jax.InputError, match="equally long"):
        o18jax.find_clusters([1, 2], [1])


def test_a_whole_run(small_run):
    found = o18jax.fit(o18jax.extract(small_run / "run.mzML"))
    strong = read_tsv(small_run / "truth.tsv").signal_to_limit >= 10
    figures = accuracy(found.ions, found["status"] == "ok", read_truth(small_run / "truth.tsv"), strong)
    assert figures["strong ions found"] > 0.9 and figures["distinct true ions"] > 0.97
    assert figures["median error"] < 0.08
    learnt = found.clusters.provenance["runs"]["run"]
    assert learnt["explained"] > 0.9 and learnt["discovery_purity"] == pytest.approx(0.95, abs=0.04)
    assert found.to_pandas("peptides").ions.max() == 2  # charges of one species are pooled


def test_discovery_adds_only_unidentified_ions(small_run, small_clusters):
    both = o18jax.extract(small_run / "run.mzML", small_run / "ids.tsv", discover=True)
    added = both.take(np.flatnonzero(both["sequence"] == ""))
    assert len(both) - len(added) == len(small_clusters) and len(added) > 100
    assert (match_ions(added.ions, small_clusters.ions) < 0).all()
