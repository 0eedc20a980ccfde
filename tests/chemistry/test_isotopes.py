import numpy as np
import pyopenms
import pytest
from scipy import stats

from o18jax.chemistry import isotopes
from o18jax.chemistry.elements import ELEMENT_MASSES
from o18jax.chemistry.peptide import formulas
from o18jax.chemistry.proforma import parse_peptide
from tests.support import natural_pattern


def test_exact_patterns_are_those_of_pyopenms():
    sequences = [
        "GK",
        "LVNELTEFAK",
        "C(Carbamidomethyl)MM(Oxidation)CS(Phospho)R",
        "ACDEFGHIKLMNPQRSTVWY" * 3,
    ]
    found = isotopes.exact_pattern(formulas([parse_peptide(text) for text in sequences]), 10)
    np.testing.assert_allclose(found, [natural_pattern(text) for text in sequences], atol=2e-6)


@pytest.mark.parametrize("mass", [800.0, 1600.0, 4000.0])
def test_averagine_is_close_to_that_of_pyopenms_which_rounds_its_atoms(mass):
    expected = pyopenms.CoarseIsotopePatternGenerator(12).estimateFromPeptideWeight(mass).getContainer()
    found = isotopes.averagine_pattern(np.array([mass]), 12)[0]
    np.testing.assert_allclose(found, [peak.getIntensity() for peak in expected], atol=0.015)


def test_extra_sulphur_keeps_the_mass_and_raises_the_third_peak():
    mass = np.array([1500.0])
    assert isotopes.averagine_formula(mass, 2.0) @ ELEMENT_MASSES == pytest.approx(mass)
    plain, rich = (isotopes.averagine_pattern(mass, 4, extra)[0] for extra in (0.0, 2.0))
    assert rich[2] / rich[0] - plain[2] / plain[0] == pytest.approx(0.07, abs=0.02)


def test_the_poisson_pattern():
    expected = stats.poisson.pmf(np.arange(8), 0.000594 * 1584.76 - 0.03091)
    np.testing.assert_allclose(isotopes.poisson_pattern(np.array([1584.76]), 8)[0], expected)
