from dataclasses import replace

import numpy as np
import pytest

import o18jax
from o18jax.data.run import Run
from o18jax.data.settings import ExtractSettings
from o18jax.extraction import extract_run
from tests.extraction.runs import MZ, TIME, profile, run_of
from tests.support import envelope

WHOLE = run_of(profile(300) * envelope(2.0))
EDGE = MZ[2] + 0.2  # between the light form and the heavy one


def scanned_in_turn(*sets):
    spectra, own = [], np.arange(len(TIME)) % len(sets)
    for number, windows in enumerate(sets[at] for at in own):
        peaks = WHOLE.peaks.group(number)
        inside = np.searchsorted(np.ravel(windows), peaks["mz"]) % 2 == 1
        spectra.append((peaks["mz"][inside], peaks["height"][inside]))
    return replace(Run.from_spectra("run", spectra, TIME), window_sets=sets, window_set=own)


BOXES = ((500, EDGE), (1000, 1500)), ((EDGE, 700), (1000, 1500))


def test_an_ion_across_a_box_edge_is_read_from_the_full_scans(quantify):
    found = quantify(scanned_in_turn(((400, 1600),), *BOXES))
    assert found["ratio"][0] == pytest.approx(2, rel=0.01)
    assert found["light"][0] == pytest.approx(quantify(WHOLE)["light"][0] / 3, rel=0.05)


def test_a_peak_outside_the_windows_is_not_measured(quantify):
    found = quantify(scanned_in_turn(BOXES[0]))
    assert np.isnan(found.clusters.heights[:, 3:]).all() and found["status"][0] not in ("ok", "light_only")


def discovered(run):
    return o18jax.fit(extract_run(run, None, ExtractSettings(purity=0.95)), "bilinear", fitness_check=False)


def test_discovery_follows_each_set_of_windows():
    found = discovered(scanned_in_turn(((500, 700), (1000, 1500)), BOXES[1], ((700, 1500),)))
    assert list(found["status"]) == ["ok"] and found["ratio"][0] == pytest.approx(2, rel=0.1)


def test_discovery_does_not_take_a_heavy_form_at_an_edge_for_a_light_one():
    assert list(discovered(scanned_in_turn(BOXES[1]))["alignment"]) == ["uncertain"]
