"""What pipelines rely on: --config, the closing files, --quiet, --log and the markers of --only."""

import json
import shutil
import tomllib

import numpy as np
import pytest

import o18jax
from tests.support import PEPTIDE, ROOT, cli, eluting, read_tsv, tree

FIT = ("fit", "a.h5", "--model", "yao", "--write", "tsv")
COHORT = ("cohort", "sheet.csv", "--model", "yao", "--write", "tsv", "-o", "out")


def clusters(ratio, **given):
    heights = [eluting(ratio, 1.0, 6, noise=0.01, seed=seed) for seed in range(3)]
    return o18jax.Clusters.from_dense(heights, sequence=PEPTIDE, protein="P1", charge=[1, 2, 3], **given)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    """A working directory with two files of clusters, whose ratios are 2 and 4, and their sheet."""
    monkeypatch.chdir(tmp_path)
    o18jax.write_clusters(clusters(2.0), "a.h5")
    o18jax.write_clusters(clusters(4.0, run="any", rt=[60, 61, 62], cluster=["x", "y", "z"]), "b.1.h5")
    (tmp_path / "sheet.csv").write_text("run,light,heavy\na.h5,c,t\nb.1.h5,c,t\n")
    return tmp_path


def toml(path):
    return tomllib.loads(path.read_text("utf-8"))


def summary(folder):
    return json.loads((folder / "summary.json").read_text(), parse_constant=pytest.fail)


def test_a_config_holds_any_flag_and_the_command_line_wins(here):
    (here / "sub").mkdir()
    (here / "sub/c.toml").write_text(
        'clusters = "../a.h5"\noutput = "out"\nmodel = "yao"\nwrite = ["h5", "tsv"]\nseed = 3\n'
        "keep-modified = true\nfitness_check = false\nquiet = true\n"
    )
    assert not cli("fit", "--seed", 4, "--config", "sub/c.toml", "--no-keep-modified").output
    saved = toml(here / "sub/out/settings.toml")
    wanted = {
        "clusters": "../../a.h5",
        "model": "yao",
        "seed": 4,
        "keep_modified": False,
        "fitness_check": False,
    }
    assert wanted.items() <= saved.items() and not {"isotopes", "device"} & saved.keys()
    assert o18jax.read_estimates("sub/out").settings.seed == 4 and not (here / "sub/out/report.html").exists()


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("purety = 0.9", "The nearest is purity"),
        ("seed = 1.5", "--seed"),
        ("purity = 95", "write 95% as 0.95"),
        ("seed = [1, 2]", "takes one value"),
        ("[fit]\nseed = 1", "no tables"),
        ("model = yao", "not TOML"),
        ("min-peptides = 1\nmin_peptides = 2", "twice"),
    ],
)
def test_a_bad_config_is_refused(here, text, said):
    (here / "c.toml").write_text(text)
    assert said in cli(*FIT, "-o", "out", "--config", "c.toml", code=2).stderr
    assert not (here / "out").exists()


def test_saved_settings_repeat_a_job_and_are_never_replaced_as_its_input(here):
    out = here / 'ö "ut'
    cli(*FIT, "--purity", 0.9, "-o", out)
    first, again = tree(out), ("fit", "--config", out / "settings.toml", "-o", out)
    cli(*again)
    assert tree(out).keys() == first.keys() and tree(out)["ions.tsv"] == first["ions.tsv"]
    cli(*again, "--seed", 8)
    assert tree(out)["settings.toml"] == first["settings.toml"]
    assert toml(out / summary(out)["settings"])["seed"] == 8
    cli(*FIT, "-o", out)
    assert tree(out).keys() == first.keys() and "purity" not in toml(out / "settings.toml")


def test_quantify_and_extract_are_repeated_by_their_settings(here, small_run):
    given = (small_run / "run.mzML", "--ids", small_run / "ids.tsv", "--no-neighbours", "--tolerance", 9)
    cli("extract", *given, "-o", "c.h5")
    cli("extract", "--config", "c.h5.toml", "-o", "d.h5")
    np.testing.assert_array_equal(o18jax.read_clusters("d.h5").heights, o18jax.read_clusters("c.h5").heights)
    o18jax.quantify(given[0], given[2], neighbours=False, tolerance=9, model="yao", write="tsv", output="out")
    cli("quantify", "--config", "out/settings.toml", "-o", "again")
    assert tree(here / "again")["ions.tsv"] == tree(here / "out")["ions.tsv"]
    assert summary(here / "again") == summary(here / "out")
    assert summary(here / "out")["extraction"]["run"]["tolerance"] == 9


def test_the_summary_has_the_counts_calibration_and_versions(here, small_estimates):
    o18jax.write_clusters(small_estimates.clusters, "c.h5")
    cli("fit", "c.h5", "--write", "tsv", "-o", "out")
    found = summary(here / "out")
    for table in ("ions", "peptides", "proteins"):
        status = read_tsv(here / f"out/{table}.tsv").status
        assert found["counts"][table] == {"total": len(status), **status.value_counts()}
    assert found["calibration"]["run"]["noise"] == pytest.approx(small_estimates.calibration["run"].noise)
    assert found["versions"]["numpy"] == np.__version__


def test_a_quiet_job_prints_only_warnings_and_its_log_has_everything(here):
    (here / "list.tsv").write_text("charge\n3\n")
    cli(*FIT, "--exclude", "list.tsv", "-o", "out", "--log", "logs/job.log")
    done = cli("fit", "out/results.h5", *FIT[2:], "-o", "out", "--quiet", "--log", "logs/job.log")
    [warning] = summary(here / "out")["warnings"]
    assert "exclusions" in warning and (done.stdout, done.stderr) == ("", f"Warning: {warning}\n")
    cli(*FIT, "--seed", -1, "-o", "out", "--log", "logs/job.log", code=2)
    log = (here / "logs/job.log").read_text()
    assert (
        log.count("Fitting 3 clusters") == log.count("Ions: ") == 2
        and warning in log
        and "Error: seed" in log
    )


@pytest.mark.parametrize("name", ["sheet.csv", "a.h5", "empty.tsv", "."])
def test_a_log_never_goes_into_another_file(here, name):
    (here / "empty.tsv").touch()
    before = tree(here)
    assert (
        "another file"
        in cli(*FIT, "--exclude", "empty.tsv", "-o", "out", "--log", name, "--force", code=2).stderr
    )
    assert tree(here) == before


@pytest.mark.parametrize("name", ["summary.json", "settings.toml"])
def test_a_users_file_with_a_closing_files_name_stops_no_job_and_stays(here, name):
    old = shutil.copytree(ROOT / "tests/fixtures/format-2", here / "old")
    (old / name).write_text("mine")
    for flags in ((), ("--force",)):
        assert name in cli(*FIT, "-o", old, "--quiet", *flags).stderr and (old / name).read_text() == "mine"


def test_repeating_a_job_spares_the_hand_written_settings_beside_it(here):
    (here / "u").mkdir()
    (here / "u/settings.toml").write_text(mine := 'clusters = "../a.h5"\nmodel = "yao"\nwrite = "tsv"\n')
    for name in ("settings.toml", "settings.used.toml"):
        cli("fit", "--config", f"u/{name}", "-o", "u", "--force")
        assert (here / "u/settings.toml").read_text() == mine
        assert summary(here / "u")["settings"] == "settings.used.toml"


def test_a_study_starts_from_arrays_one_run_at_a_time(here):
    for run in ("a", "b.1"):
        cli(*COHORT, "--only", run)
        assert (here / "out/runs" / (here / f"out/runs/{run}.done").read_text().strip()).is_file()
    written = (here / "out/runs/a.done").stat().st_mtime_ns
    cli(*COHORT, "--only", "a")
    assert (here / "out/runs/a.done").stat().st_mtime_ns == written

    assert "2 already done" in cli(*COHORT, "--write", "tsv,report,mztab", "--no-normalise").stdout
    ions = read_tsv(here / "out/ions.tsv")
    assert list(ions.run) == ["a"] * 3 + ["b.1"] * 3 and list(ions.cluster[3:]) == ["x", "y", "z"]
    assert list(ions.rt[3:]) == [60, 61, 62] and list(ions.ratio) == pytest.approx(
        [2] * 3 + [4] * 3, rel=0.05
    )
    assert summary(here / "out")["counts"]["runs"] == {"total": 2, "ok": 2}
    saved = toml(here / "out/settings.toml")
    assert saved["normalise"] is False and "enzyme" not in saved  # which would overrule the sheet's
    assert (
        "2 already done"
        in cli("cohort", "--config", "out/settings.toml", "-o", "out", "--write", "h5").stdout
    )


def test_a_run_that_fails_loses_its_marker(here):
    cli(*COHORT, "--only", "a")
    o18jax.write_clusters(clusters(2.0, run=["r", "r", "s"]), "a.h5")
    assert "several runs" in cli(*COHORT, "--only", "a", code=1).stderr
    assert not (here / "out/runs/a.done").exists()


def test_clusters_take_no_identifications_and_no_identifier_twice(small_run):
    assert "holds clusters" in cli(*COHORT, "--ids", small_run / "ids.tsv", code=2).stderr
    clusters(1.0, run=["r", "s", "s"], cluster=["x", "x", "y"])
    with pytest.raises(o18jax.InputError, match="'x' occurs 2 times"):
        clusters(1.0, cluster=["x", "x", "y"])
