import pytest

import o18jax
from o18jax.data.settings import ExtractSettings
from o18jax.extraction import extract_run
from tests.support import PEPTIDE


@pytest.fixture
def quantify(tmp_path):
    def quantify(run, table=f"sequence,charge,rt\n{PEPTIDE},2,303", **flags):
        (tmp_path / "ids.csv").write_text(table)
        clusters = extract_run(
            run, o18jax.read_identifications(tmp_path / "ids.csv"), ExtractSettings(**flags)
        )
        return o18jax.fit(clusters, "bilinear", fitness_check=False)

    return quantify
