"""Sample sheets of three channels, and the MSstats table of such a sample."""

import numpy as np
import pandas as pd
import pytest

from o18jax import InputError
from o18jax.chemistry.label_table import label_named
from o18jax.data.sheet import Channels, Entry
from o18jax.formats.msstats import msstats_table
from o18jax.formats.sample_sheet import read_sample_sheet
from tests.report.made_up import as_table

TRIPLEX, SILAC = "dimethyl:28,32,36", "silac:K0R0,K4R6,K8R10"


@pytest.fixture
def read(tmp_path):
    def read(text, label=TRIPLEX, **options):
        (tmp_path / "sheet.csv").write_text(text)
        return read_sample_sheet(
            tmp_path / "sheet.csv", label_named(label), None, lambda _: True, **options
        ).entries

    return read


def sdrf(*terms):
    rows = (f"s{n},a.mzML,{term},c{n}" for n, term in reversed(list(enumerate(terms))))
    return "source name,comment[data file],comment[label],factor value[x]\n" + "\n".join(rows)


def test_the_medium_channel_has_a_condition_a_source_a_subject_and_covariates(read):
    header = "run,light,medium,heavy,light_source,medium_source,heavy_source,subject,"
    header += "light_age,medium_age,heavy_age\n"
    rows = "a.mzML,pool,x,y,all,x1,y1,p1,,30,31\nb.mzML,y,pool,x,y2,all,x2,p2,50,,51"
    first, second = (entry.channels for entry in read(header + rows, adjusted=["age"]))
    assert (first.conditions, first.sources) == (("pool", "x", "y"), ("all", "x1", "y1"))
    assert (first.subjects, second.subjects) == (("", "p1", "p1"), ("p2", "", "p2"))
    assert (first.covariates[0].values, second.covariates[0].values) == ((30, 30, 31), (50, 30, 51))


@pytest.mark.parametrize(
    ("text", "label", "cause"),
    [
        ("run,light,heavy\na.mzML,x,y", TRIPLEX, "three channels, but there is no column medium"),
        (
            "run,light,medium,heavy\na.mzML,x,z,y",
            "silac:K0R0,K8R10",
            "column medium describes a third channel",
        ),
        ("run,light,medium,heavy\na.mzML,x,,y", TRIPLEX, "line 2: medium is empty"),
        (
            "run,light,medium,heavy,light_source,heavy_source\na.mzML,x,z,y,1,2",
            TRIPLEX,
            "medium_source is empty",
        ),
        (sdrf("SILAC light", "SILAC heavy"), SILAC, "needs a light, a medium and a heavy row"),
        (sdrf("SILAC light", "SILAC medium", "SILAC heavy"), "silac:K0,K8", "'SILAC medium' is neither"),
        (sdrf("SILAC light", "SILAC heavy"), "c-terminus", "neither '18O light' nor '18O heavy'"),
        (sdrf("DIMETHYL0", "DIMETHYL6", "DIMETHYL8"), TRIPLEX, "'DIMETHYL6' is neither"),
    ],
)
def test_a_sheet_that_does_not_fit_the_label_is_refused(read, text, label, cause):
    with pytest.raises(InputError, match=cause):
        read(text, label)


def test_a_growth_medium_may_still_be_adjusted_for(read):
    [entry] = read("run,light,heavy,medium\na.mzML,x,y,DMEM", "c-terminus", adjusted=["medium"])
    assert entry.channels.conditions == ("x", "y") and entry.channels.covariates[0].heavy == "DMEM"


@pytest.mark.parametrize(
    ("label", "terms"),
    [
        (SILAC, ("SILAC light", "silac medium", "NT=SILAC heavy;AC=PRIDE:0000325")),
        (TRIPLEX, ("DIMETHYL0", "Dimethyl4", "DIMETHYL8")),
        (TRIPLEX, ("dimethyl light", "dimethyl intermediate", "dimethyl heavy")),
        ("dimethyl:28,32", ("DIMETHYL0", "DIMETHYL4")),
        ("mtraq:0,4,8", ("MTRAQ0", "mTRAQ medium", "MTRAQ8")),
    ],
)
def test_sdrf_names_the_channels_by_their_reagents(read, label, terms):
    [entry] = read(sdrf(*terms), label)
    assert entry.channels.conditions == ("c0", "c1", "c2")[: len(terms)]


@pytest.mark.parametrize(
    ("reference", "expected"),
    [
        (None, ["s_light L x 1+2+3 1", "s_medium L pool 1+2+3 2", "s_heavy L y 1+2+3 4"]),
        ("pool", ["s_light L x 1 1", "s_light H x 1 2", "s_heavy H y 3 2", "s_heavy L y 3 4"]),
    ],
)
def test_msstats_gets_three_runs_or_two_with_a_standard(reference, expected):
    ions = pd.DataFrame({"sequence": ["AK", "CK"], "medium_status": ["ok", "poor_fit"]})
    ions = ions.assign(protein_group="P", charge=2, mass=1.0, status="ok", light=1.0, medium=2.0, heavy=4.0)
    entry = Entry("s", None, None, "s", Channels.of(("x", "pool", "y"), "123", [""] * 3))
    table = pd.DataFrame(msstats_table(as_table(ions), entry, reference))
    sound, doubtful = table[table.PeptideSequence == "AK"], table[table.PeptideSequence == "CK"]
    shown = "{0.Run} {0.IsotopeLabelType} {0.Condition} {0.BioReplicate} {0.Intensity:g}"
    assert list(map(shown.format, sound.itertuples())) == expected
    np.testing.assert_array_equal(doubtful.Intensity, sound.Intensity.replace(2, np.nan))
