import pytest

from o18jax import InputError
from o18jax.data.sheet import Channels, Entry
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
    assert first == Entry("a", tmp_path / "a.mzML", tmp_path / "a.tsv", "s", Channels("x", "y"))
    assert second.ids is None


def test_sdrf_pairs_the_channels_and_finds_converted_files(read):
    entries = read(
        "source name\tcomment[label]\tcomment[data file]\t"
        "comment[fraction identifier]\tfactor value[disease]\n"
        "p1\t18O light\ta.raw\t1\thealthy\np2\t18O heavy\ta.raw\t1\till\n"
        "p2\tAC=X:1;NT=18O heavy\tb.raw\t2\till\np1\t18O light\tb.raw\t2\thealthy\n"
    )
    assert [(e.run.name, *e[3:]) for e in entries] == [
        (f"{n}.mzML", "p1+p2", ("healthy", "ill", "p1", "p2"), part) for n, part in ("a1", "b2")
    ]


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


SOURCES = "run,sample,light,heavy,light_source,heavy_source\na.mzML,s,x,y,p1,p2\n"


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("b.mzML,t,y,x,p1,p2", "line 3: the source p1 is y here, but x on line 2"),
        ("b.mzML,t,x,y,p3,p3", "line 3: the source p3 is y here, but x on line 3"),
        ("b.mzML,s,x,y,p1,p4", "line 3: sample s had other sources"),
        ("b.mzML,t,x,y,p3,", "line 3: heavy_source is empty"),
    ],
)
def test_sources_that_contradict_each_other_are_refused(read, row, cause):
    with pytest.raises(InputError, match=cause):
        read(SOURCES + row)


def test_the_runs_come_in_the_order_of_their_samples(read):
    entries = read("run,sample,light,heavy\na.mzML,mix10,x,y\nb.mzML,mix2,x,y")
    assert [entry.sample for entry in entries] == ["mix2", "mix10"]
