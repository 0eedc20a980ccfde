from itertools import product

import numpy as np
import pyopenms
import pytest

from o18jax import Clusters, InputError
from o18jax.chemistry.label_table import label_named
from o18jax.chemistry.sites import OxygenSites, Water


def described(sequences, label):
    return Clusters.from_dense(np.ones((len(sequences), 1, 8)), sequence=sequences, label=label).ions


@pytest.mark.parametrize(
    "sites",
    [
        OxygenSites(2),
        OxygenSites(3),
        OxygenSites(0, 1),
        OxygenSites(0, 2),
        OxygenSites(2, 1),
        OxygenSites(0, 3, True),
    ],
)
def test_the_shifts_are_those_of_counting_every_molecule(sites):
    light, heavy, reacted, water = 0.3, 0.7, 0.8, Water(0.9, 0.02)
    if sites.independent:
        chances, expected = [heavy] * sites.total, np.zeros(2 * sites.total + 1)
    else:
        chances, expected = (
            [reacted] * sites.exchanging + [1] * sites.one_step,
            np.eye(sites.shift + 1)[0] * light,
        )
    for shifts in product(range(3), repeat=sites.total):
        each = [(1 - 0.92 * c, 0.02 * c, 0.9 * c)[shift] for shift, c in zip(shifts, chances, strict=True)]
        expected[sum(shifts)] += np.prod(each) * (1 if sites.independent else heavy)
    np.testing.assert_allclose(sites.shift_amounts(light, heavy, reacted, water), expected)


@pytest.mark.parametrize(
    ("label", "light", "spellings"),
    [
        ("methionine", "AM(Oxidation)K", ["AM[Oxidation]K", "AM[+15.9949]K", "AM[+17.9992]K", "AM[+18]K"]),
        ("methionine", "AM(Oxidation)K", ["AM[UNIMOD:35]K", "AM[Oxidation][Label:18O(1)]K"]),
        ("glycosite", "AN(Deamidated)GTK", ["AN[Deamidated]GTK", "AN[+2.9883]GTK", "AN[+3]GTK"]),
        ("glycosite", "AN(Deamidated)GTK", ["AN[UNIMOD:170]GTK", "AN[UNIMOD:366]GTK", "AN[UNIMOD:7]GTK"]),
        ("c-terminus+glycosite", "AN(Deamidated)GTK", ["AN[Deamidated:18O(1)]GTK-[Label:18O(2)]"]),
    ],
)
def test_every_spelling_is_one_light_peptide_with_one_site(label, light, spellings):
    ions = described(spellings, label)
    assert len(set(ions["sequence"])) == 1 and set(ions["one_step_sites"]) == {1}
    np.testing.assert_allclose(ions["mass"], pyopenms.AASequence.fromString(light).getMonoWeight(), atol=1e-4)


def test_a_glycosite_needs_its_sequon():
    sites = {
        "AN[Deamidated]GSK": 1,
        "AN[Deamidated]GTN[Deamidated]ASK": 2,
        "AN[Deamidated]PTK": 0,
        "AN[Deamidated]GAK": 0,
        "AQ[Deamidated]GTK": 0,
        "ANGTK": 0,
        "AN[Deamidated]K": 0,  # the sequon may go on in the next peptide, which only 18O can show
        "GN[+2.9883]K": 1,
    }
    assert described(list(sites), "glycosite")["one_step_sites"].tolist() == list(sites.values())


def test_a_list_without_the_modification_is_taken_to_have_it_everywhere():
    assert described(["AMGMK", "AAK"], "methionine")["one_step_sites"].tolist() == [2, 0]
    assert described(["AMGMK", "AM[Oxidation]K"], "methionine")["one_step_sites"].tolist() == [0, 1]


def test_labels_join_in_any_order_but_not_with_oxidation():
    assert label_named("Glycosite + c-terminus").name == "c-terminus+glycosite"
    for name, cause in (("methionine+c-terminus", "can be joined"), ("15N", "choose from")):
        with pytest.raises(InputError, match=cause):
            described(["AMK"], name)
