import pytest

from o18jax import InputError
from o18jax.data.sheet import Channels, Covariate, Entry, common_reference
from o18jax.formats.sample_sheet import read_sample_sheet


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        for name in ("a.mzML", "b.mzML", "c1.mzML", "c2.mzML", "a.tsv"):
            (tmp_path / name).touch()
        (tmp_path / "sheet.csv").write_text(text, "utf-8")
        return read_sample_sheet(tmp_path / "sheet.csv", **options)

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
        (f"{n}.mzML", "p1+p2", Channels("healthy", "ill", "p1", "p2"), part, "") for n, part in ("a1", "b2")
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


def test_other_tools_columns_are_read_and_all_others_named(read):
    sheet = read(
        "Raw "
        "file,Experiment,Fraction,light,heavy,Patient,colour\na.mzML,m,1,pool,x,p,red\nb.mzML,m,2,pool,x,p,red"
    )
    assert [(entry.sample, entry.fraction, entry.channels.subjects) for entry in sheet] == [
        ("m", part, ("", "p")) for part in "12"
    ]
    assert "ignored the columns colour" in str(sheet.notes[-1])


@pytest.mark.parametrize("column", ["fraction", "TechReplicate"])
def test_repeats_without_a_sample_are_not_tested_as_replicates(read, column):
    text = f"run,{column},light,heavy\na.mzML,1,x,y\nb.mzML,2,x,y"
    assert "Add a column sample" in read(text).notes[0].text
    with pytest.raises(InputError, match=r"line 3: .* Add a column sample"):
        read(text, compared={"x", "y"})


def test_a_condition_in_another_case_is_the_same_unless_both_are_compared(read):
    text = "run,light,heavy\na.mzML,pool,control\nb.mzML,pool,Control\nc1.mzML,pool,control"
    assert {entry.channels.heavy for entry in read(text)} == {"control"}
    assert "Control is taken to be control" in read(text).notes[0].text
    assert len({entry.channels.heavy for entry in read(text, compared={"control", "Control"})}) == 2


def test_covariates_are_numbers_or_levels(read):
    text = "run;light;heavy;batch;Age;sex\na.mzML;pool;x;1;31,5;f\nb.mzML;pool;y;2;40;m"
    first, _ = read(text, adjusted=["age", "sex"])
    assert first.channels.covariates == (
        Covariate("batch", "1", "1"),
        Covariate("age", 31.5, 31.5),
        Covariate("sex", "f", "f"),
    )
    for wrong, cause in (("old", "line 3: age is 'old' here"), ("NA", "line 3: age is empty")):
        with pytest.raises(InputError, match=cause):
            read(text.replace("40", wrong), adjusted=["age"])
    with pytest.raises(InputError, match="no such column"):
        read(text, adjusted=["weight"])


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("a.mzML,s,x,y,1,p\nb.mzML,s,x,y,2,p", "line 3: sample s had another batch"),
        ("a.mzML,s,x,y,1,p\nb.mzML,s,x,y,1,q", "line 3: sample s had other subjects"),
        ("a.mzML,s,x,y,1,p\nb.mzML,t,x,y,1,", "line 3: the subject is empty"),
        ("a.mzML,s,x,y,1,p\nb.mzML,t,x,y,,q", "line 3: batch is empty"),
    ],
)
def test_a_contradictory_design_is_refused(read, rows, cause):
    with pytest.raises(InputError, match=cause):
        read("run,sample,light,heavy,batch,subject\n" + rows)


def sdrf(replicates):
    """Two files, in which every row has a source name of its own."""
    header = "source name,comment[data file],comment[label],characteristics[biological replicate],"
    header += (
        "comment[technical replicate],comment[cleavage agent details],factor value[drug],factor value[drug]"
    )
    rows = [
        f"s{file}{label},{file}.mzML,18O {label},{own},NT=Lys-C;AC=MS:1001309,{drugs}"
        for file, own, drug in zip("ab", replicates, ("A", "NT=a;AC=X:1"), strict=True)
        for label, drugs in (("light", "none,none"), ("heavy", f"{drug},B"))
    ]
    return "\n".join([header, *rows])


@pytest.mark.parametrize(
    ("replicates", "samples", "warned"),
    [(("1,1", "1,2"), 1, False), (("1,1", "2,1"), 2, False), (("1,1", "1,1"), 2, True)],
)
def test_sdrf_tells_technical_from_biological_replicates(read, replicates, samples, warned):
    sheet = read(sdrf(replicates))
    assert len({entry.sample for entry in sheet}) == samples
    assert {(*entry.channels.conditions, entry.enzyme) for entry in sheet} == {("none none", "A B", "lys-c")}
    assert any("disagree" in note.text for note in sheet.notes) == warned


def test_a_control_that_faces_two_conditions_keeps_its_own_subjects_and_ages(read):
    header = "run,light,heavy,light_subject,heavy_subject,light_age,heavy_age\n"
    first, _ = read(header + "a.mzML,control,x,c1,p1,30,40\nb.mzML,control,y,c2,p2,50,60", adjusted=["age"])
    assert first.channels[4:7] == ("c1", "p1", (Covariate("age", 30, 40),))


def test_a_missing_subject_is_no_name_and_a_studys_name_is_no_sample(read):
    with pytest.raises(InputError, match="line 3: the subject is empty"):
        read("run,light,heavy,subject\na.mzML,pool,x,p\nb.mzML,pool,y,NA")
    assert [entry.sample for entry in read("run,light,heavy,experiment\na.mzML,x,y,E7\nb.mzML,y,x,E7")] == [
        "a",
        "b",
    ]


@pytest.mark.parametrize(("pool", "other"), [("pool", "pool,pool,"), ("pool1", "pool2,before,p2")])
def test_a_second_pool_or_a_mixture_of_the_pool_alone_keeps_the_pairing(read, pool, other):
    entries = read(
        f"run,light,heavy,subject\na.mzML,{pool},before,p1\nb.mzML,{pool},after,p1\nc1.mzML,{other}"
    )
    assert [entry.channels.subjects for entry in entries][:2] == [("", "p1"), ("", "p1")]
    assert common_reference(entry.channels for entry in entries) == ("pool" if pool == "pool" else None)


def test_technical_replicates_with_sources_of_their_own_get_a_warning(read):
    sheet = read(
        "source name\tcomment[label]\tcomment[data file]\tcomment[technical replicate]\tfactor value[x]\n"
        "a1\t18O light\ta.raw\t1\tx\na2\t18O heavy\ta.raw\t1\ty\n"
        "b1\t18O light\tb.raw\t2\tx\nb2\t18O heavy\tb.raw\t2\ty\n"
    )
    assert any(
        str(note).startswith("Warning") and "biological replicate" in note.text for note in sheet.notes
    )


def test_columns_in_any_script_or_without_a_name_are_used_or_named(read):
    text = "run,light,heavy,患者,,年齢\na.mzML,x,y,p1,u,30\nb.mzML,x,y,p2,v,40"
    sheet = read(text, adjusted=["年齢"])
    assert sheet.entries[1].channels.covariates == (Covariate("年齢", 40.0, 40.0),)
    assert "ignored the columns 患者, number 5 (without a name)" in sheet.notes[-1].text
