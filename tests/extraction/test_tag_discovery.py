"""Discovery of planted tagged ions. Their patterns come from pyopenms, and their steps from Unimod."""

import numpy as np
import pyopenms
import pytest

import o18jax
from o18jax.chemistry.label_table import label_named
from o18jax.data.ions import describe_ions
from o18jax.data.run import Run
from o18jax.data.settings import ExtractSettings
from o18jax.extraction import extract_spots
from o18jax.extraction.centroids.leads import Leads
from o18jax.extraction.discovery.search import discover_in_run
from o18jax.extraction.discovery.species import unidentified
from tests.support import natural_pattern

SEQUENCE = "HLVDEPQNLIK"
MASS = pyopenms.AASequence.fromString(SEQUENCE).getMonoWeight()
LYSINE, ARGININE, PROLINE = 8.014199, 10.008269, 6.013809
SILAC, DIMETHYL = "silac:K0R0,K8R10", "dimethyl:28,32,36"
DIMETHYL_STEPS = np.array([0, 4.025107, 8.044370])
TIME = np.arange(120.0)


def channel(above, height, apex=60.0, charge=2):
    """The m/z of a natural envelope so many daltons above `MASS`, and its heights [spectrum, peak]."""
    mz = (MASS + above + 1.0029 * np.arange(6)) / charge + 1.007276
    return mz, height * np.exp(-(((TIME[:, None] - apex) / 4) ** 2) / 2) * natural_pattern(SEQUENCE, 6)


def ion(steps, heights, leads=0, charge=2):
    apexes = np.broadcast_to(60.0 - np.array(leads), len(steps))
    return [channel(*values, charge) for values in zip(steps, heights, apexes, strict=True)]


def spectrum(channels, number):
    """Peaks within 20 ppm merge, and a bed of noise sets the detection limit at 1."""
    mz, height = np.hstack([mz for mz, _ in channels]), np.hstack([rows[number] for _, rows in channels])
    order = np.argsort(mz)
    centroid = np.cumsum(np.diff(np.log(mz[order]), prepend=0) > 2e-5) - 1
    summed = np.bincount(centroid, height[order])
    mz = np.bincount(centroid, (mz * height)[order])[summed > 1] / summed[summed > 1]
    noise = np.random.default_rng(number).uniform(300, 1600, 60)
    return np.r_[mz, noise], np.r_[summed[summed > 1], np.ones(60)]


def run_of(channels, numbers=range(120)):
    return Run.from_spectra("run", [spectrum(channels, number) for number in numbers], TIME[list(numbers)])


def discovered(label, *channels, **flags):
    return discover_in_run([run_of(channels)], ExtractSettings(label=label, **flags)).targets.ions


@pytest.mark.parametrize("charge", [1, 2, 4])
@pytest.mark.parametrize("ratio", [0.1, 1, 10])
@pytest.mark.parametrize(("lysines", "arginines"), [(1, 0), (0, 1), (1, 1), (0, 2)])
def test_a_silac_pair_is_found_once_with_its_residues(lysines, arginines, ratio, charge):
    found = discovered(
        SILAC, *ion([0, lysines * LYSINE + arginines * ARGININE], [1e3, 1e3 * ratio], 0, charge)
    )
    assert found["tag_sites"].tolist() == [[lysines, arginines, -1]]
    assert (found["charge"][0], found["one_step_sites"][0]) == (charge, lysines + arginines)
    assert (found["mass"][0], found["alignment"][0]) == (pytest.approx(MASS, rel=2e-6), "clear")


@pytest.mark.parametrize("lead", [0, 0.2, 0.5])
@pytest.mark.parametrize("tags", [1, 2, 3])
def test_deuterated_channels_are_joined_though_they_elute_earlier(tags, lead):
    leads = tags * lead * np.array([0, 4, 6])
    found = discovered(DIMETHYL, *ion(tags * DIMETHYL_STEPS, [1e3, 300, 2e3], leads))
    assert (found["one_step_sites"].tolist(), found["alignment"].tolist()) == ([tags], ["clear"])
    assert found["mass"][0] == pytest.approx(MASS, rel=2e-6)
    assert found["rt"][0] == pytest.approx(60 - leads[-1] / 2, abs=0.5)


@pytest.mark.parametrize(
    "other",
    [[], [channel(LYSINE + 0.02, 1e3)], [channel(LYSINE, 1e3, apex=72)]],
    ids=["none", "mass", "time"],
)
def test_envelopes_without_a_partner_at_the_exact_place_stay_lone(other):
    found = discovered(SILAC, channel(0, 1e3), *other)
    assert found["alignment"].tolist() == ["light_or_heavy"] * (1 + len(other))


def test_two_possible_partners_leave_the_tags_uncertain():
    assert "clear" not in discovered(SILAC, *ion([0, LYSINE, ARGININE + LYSINE], [1e3] * 3))["alignment"]


def test_two_of_three_even_channels_could_be_either_two():
    assert discovered("mtraq:0,4,8", *ion([0, 4.007099], [1e3] * 2))["alignment"].tolist() == ["uncertain"]


def test_a_proline_satellite_belongs_to_its_pair():
    found = discovered(SILAC, *ion([0, ARGININE, ARGININE + PROLINE], [1e3, 1e3, 150]))
    assert (found["tag_sites"].tolist(), found["alignment"].tolist()) == ([[0, 1, -1]], ["clear"])


def test_the_side_bands_of_a_tall_pair_are_no_pair_of_their_own():
    found = discovered(SILAC, *ion([0, LYSINE, 0.74, LYSINE + 0.74], [1e4, 1e4, 30, 30]))
    assert found["alignment"].tolist() == ["clear", "uncertain"]


def test_the_charges_of_a_peptide_are_one_species():
    both = [*ion([0, LYSINE], [1e3] * 2), *ion([0, LYSINE], [300] * 2, charge=3)]
    found = discovered(SILAC, *both, vary_sulphur=True)
    assert found["charge"].tolist() == [2, 3] and len(set(found["species"])) == 1


def test_any_channel_of_an_identified_ion_is_not_added_again():
    label = label_named(SILAC)
    known = describe_ions(1, label, sequence=SEQUENCE, charge=2, rt=60)
    found = describe_ions(4, label, mass=MASS + np.array([0, 1.003, LYSINE, 3.009]), charge=2, rt=61)
    assert unidentified(found, known, label, width=10)["mass"] == pytest.approx([MASS + 3.009])


def test_one_spectrum_gives_both_ratios_and_the_number_of_tags():
    found = o18jax.find_clusters(*spectrum(ion(2 * DIMETHYL_STEPS, [1e3, 500, 3e3]), 60), label=DIMETHYL)
    assert (found["tags"].tolist(), found["mass"][0]) == ([2], pytest.approx(MASS, rel=2e-6))
    assert (found["ratio"][0], found["medium_ratio"][0]) == pytest.approx((3, 0.5), rel=0.15)
    assert len(o18jax.find_clusters([], [], label=DIMETHYL)["mass"]) == 0


def test_spots():
    spots = run_of(ion([0, ARGININE], [1e3, 2e3], charge=1), range(58, 62))
    found = extract_spots([spots], None, ExtractSettings(label=SILAC, replicates=True))
    assert found["tag_sites"].tolist() == [[0, 1, -1]] and found.spectra.counts.tolist() == [4]


def test_deamidation_is_refused_wherever_there_is_no_sequence():
    run, flags = run_of([channel(0, 1e3)], [60]), {"label": "deamidation", "purity": 0.97}
    with pytest.raises(o18jax.InputError, match="needs identifications"):
        o18jax.find_clusters(*spectrum([channel(0, 1e3)], 60), **flags)
    with pytest.raises(o18jax.InputError, match="needs identifications"):
        extract_spots([run], None, ExtractSettings(**flags))


def test_a_lead_is_a_time_however_unevenly_the_spectra_follow():
    clock = np.cumsum(np.tile([0.5, 0.5, 2.0], 20))
    leads = Leads(np.array([[0.0, 1.5]]), clock, middle=np.array([30]))
    height = (10 + clock[:, None] + leads.spectra)[None]  # a ramp, which the second peak climbs earlier
    aligned, _ = leads.aligned(height, 0 * height, np.ones((1, 60)))
    assert aligned[..., 1] == pytest.approx(aligned[..., 0])
