import numpy as np
import pytest

from o18jax import InputError
from o18jax.data.sheet import Entry
from o18jax.formats.msstats import common_reference, msstats_table
from o18jax.formats.sample_sheet import read_sample_sheet


@pytest.fixture
def read(tmp_path):
    def read(text):
        for name in ("a.mzML", "b.mzML", "a.tsv"):
            (tmp_path / name).touch()
        (tmp_path / "sheet.csv").write_text(text)
        return read_sample_sheet(tmp_path / "sheet.csv")

    return read


def test_paths_are_relative_to_the_sheet(read, tmp_path):
    first, second = read("run,ids,sample,light,heavy\na.mzML,a.tsv,s,x,y\nb.mzML,,s,x,y")
    assert first == Entry("a", tmp_path / "a.mzML", tmp_path / "a.tsv", "s", "x", "y")
    assert second.ids is None


def test_sdrf_pairs_the_channels_and_finds_converted_files(read):
    entries = read(
        "source name\tcomment[label]\tcomment[data file]\t"
        "comment[fraction identifier]\tfactor value[disease]\n"
        "p1\t18O light\ta.raw\t1\thealthy\np2\t18O heavy\ta.raw\t1\till\n"
        "p2\tAC=X:1;NT=18O heavy\tb.raw\t2\till\np1\t18O light\tb.raw\t2\thealthy\n"
    )
    assert [(e.run.name, *e[3:]) for e in entries] == [(f"{n}.mzML", "p1+p2", "healthy", "ill") for n in "ab"]


def test_all_faults_are_reported_at_once(read):
    with pytest.raises(InputError) as refusal:
        read("run,sample,light,heavy\na.mzML,s,x,y\nb.mzML,s,y,x\nc.mzML,t,x,\na.mzML,u,x,y")
    for fault in (
        "line 3: sample s",
        "line 4: there is no file",
        "line 4: heavy is empty",
        "line 5: a.mzML is already",
    ):
        assert fault in str(refusal.value)


def test_msstats_gets_two_runs_or_one_with_a_reference():
    ions = {"protein": ["P", "P"], "sequence": ["AK", "AK"], "status": ["ok", "ok"]}
    ions = {name: np.array(values, object) for name, values in ions.items()}
    ions |= {
        "charge": np.array([2, 2]),
        "mass": np.ones(2),
        "light": np.array([1.0, 2]),
        "heavy": np.array([4.0, 8]),
    }
    direct, pooled = Entry("r", None, None, "s", "x", "y"), Entry("r", None, None, "s", "x", "pool")
    shown = ("Run", "IsotopeLabelType", "Condition", "Intensity")
    for entry, expected in (
        (direct, [["s_light", "s_heavy"], ["L", "L"], ["x", "y"], [3, 12]]),
        (pooled, [["s", "s"], ["L", "H"], ["x", "x"], [3, 12]]),
    ):
        table = msstats_table(ions, entry, common_reference([entry]))
        assert [list(table[name]) for name in shown] == expected
