import numpy as np
import pyopenms
import pytest

import o18jax
from tests.support import PEPTIDE, cli, envelope, read_tsv

MASS = pyopenms.AASequence.fromString(PEPTIDE).getMonoWeight()


def spots(folder, neighbour=0.0, above=6, partner=0.0):
    """Three profile spectra as text, on a falling baseline, each a little off in mass."""
    mz, random = np.arange(1000, 1400, 0.02), np.random.default_rng(0)
    heights = 2e4 * (
        np.pad(envelope(0.5), (0, 6)) + neighbour * np.pad(envelope(partner), (above, 6 - above))
    )
    for number, offset in enumerate((-0.02, 0, 0.03)):
        centres = MASS + 1.007276 + offset + 1.0023 * np.arange(16)
        signal = np.exp(-(((mz[:, None] - centres) / 0.06) ** 2) / 2) @ heights
        np.savetxt(folder / f"{number}.txt", np.c_[mz, random.normal(signal + 4e6 / mz, 15)], "%.3f")
    (folder / "ids.csv").write_text(f"sequence\n{PEPTIDE}\n")
    return sorted(folder.glob("*.txt"))


@pytest.mark.parametrize("listed", [True, False])
@pytest.mark.parametrize("neighbour", [0.0, 0.5])
def test_profile_spots_give_the_planted_ratio(tmp_path, listed, neighbour):
    clusters = o18jax.extract(
        spots(tmp_path, neighbour), tmp_path / "ids.csv" if listed else None, replicates=True
    )
    found = o18jax.fit(clusters, "bilinear").to_pandas().iloc[0]
    assert (found.charge, found.spectra, found.status) == (1, 3, "ok")
    assert (found.mass, found.ratio) == (pytest.approx(MASS, abs=0.03), pytest.approx(0.5, rel=0.05))


@pytest.mark.parametrize(("above", "listed"), [(1, False), (1, True), (3, True), (5, True)])
def test_a_listed_or_deamidated_neighbour_is_not_read_as_label(tmp_path, above, listed):
    files = spots(tmp_path, 0.6, above, partner=0.5)
    if listed:
        (tmp_path / "ids.csv").write_text(f"mass\n{MASS}\n{MASS + 1.0023 * above}\n")
    found = o18jax.fit(o18jax.extract(files, tmp_path / "ids.csv", replicates=True))
    assert found["ratio"][0] == pytest.approx(0.5, rel=0.15) and found["neighbour_share"][0] > 0.15
    assert found["ratio_low"][0] < 0.5 < found["ratio_high"][0]


def test_a_listed_peptide_on_the_heavy_form_leaves_no_false_ratio(tmp_path):
    files = spots(tmp_path, 1.0, 4)
    (tmp_path / "ids.csv").write_text(f"mass\n{MASS}\n{MASS + 4.009}\n")
    found = o18jax.fit(o18jax.extract(files, tmp_path / "ids.csv", replicates=True))
    assert not (found["ratio_low"][0] > 0.5 or found["ratio_high"][0] < 0.5)


def test_text_without_the_flag_names_it(tmp_path):
    with pytest.raises(o18jax.InputError, match="--replicates"):
        o18jax.extract(spots(tmp_path))


def test_simulated_spots_give_the_same_as_their_peak_table(tmp_path):
    cli("simulate", "--replicates", "-o", tmp_path)
    extracted = o18jax.extract(tmp_path / "spots.mzML", tmp_path / "ids.tsv", replicates=True)
    found, expected = (
        o18jax.fit(c, "bilinear")["ratio"] for c in (extracted, o18jax.read_clusters(tmp_path / "peaks.csv"))
    )
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    np.testing.assert_allclose(found, read_tsv(tmp_path / "truth.tsv").ratio, rtol=0.25)
