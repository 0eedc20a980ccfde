import sys

import pyopenms
import pytest

from o18jax.chemistry.modifications import named
from tests.support import python

MASSES_ON_A_SCATTERED_HEAP = """
import ctypes, random, sys

random.seed(sys.argv[1])
libc = ctypes.CDLL(None)
libc.malloc.restype, libc.free.argtypes = ctypes.c_void_p, [ctypes.c_void_p]

def scatter():
    blocks = [libc.malloc(random.randrange(32, 400)) for _ in range(40_000)]
    for block in random.sample(blocks, 20_000):
        libc.free(block)

scatter()
import pyopenms
scatter()
from o18jax.chemistry.modifications import named
from o18jax.chemistry.unimod import residues
print(residues(), [named(name) for name in ("Carbamidomethyl", "Phospho", "TMT6plex")])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it calls the C library")
def test_every_process_has_the_same_masses_to_the_last_bit():
    assert len({python("-c", MASSES_ON_A_SCATTERED_HEAP, seed) for seed in range(3)}) == 1


@pytest.mark.parametrize("name", ["TMT6plex", "Label:13C(6)15N(2)", "Deamidated", "Cation:Na"])
def test_isotopes_losses_and_rare_elements_count_in_a_mass(name):
    expected = pyopenms.ModificationsDB().getModification(name).getDiffFormula().getMonoWeight()
    assert named(name).mass == pytest.approx(expected, abs=1e-10)
