"""No command harms a file that o18jax did not write, and each can be run again into its own folder."""

import shutil

import pytest

import o18jax
from o18jax.workflow.claims import TABLES
from tests.support import ROOT, cli, contents, tree

EVERY_NAME = [
    *(f"{table}.{kind}" for table in TABLES for kind in ("tsv", "parquet")),
    *(
        "design.sdrf.tsv",
        "proteins.fasta",
        "results.h5",
        "results.mzTab",
        "report.html",
        "msstats.csv",
        "evaluation.tsv",
        "roc.tsv",
        "ion.png",
    ),
    *("settings.toml", "settings.used.toml", "summary.json", "clusters.h5.toml", "clusters.h5.used.toml"),
    *("clusters.h5", "run.mzML", "ids.tsv", "truth.tsv", "spots.mzML", "peaks.csv", "sheet.tsv"),
    *("mix001.mzML", "mix001.ids.tsv", "mix001.truth.tsv", ".notes.partial", ".ions.tsv.0123abcd.partial"),
    *(f"runs/mix001.{end}" for end in ("raw", "h5", "0123456789abcdef.h5", "0123456789abcdef.spectra")),
    *("runs/0123456789abcdef.library", "runs/spectral.library.tsv", "runs/.mix001.mzML.0123abcd.partial"),
]
SMALL = "--ions 200 --minutes 1"
QUICK = "--model yao --write tsv,parquet,mztab"
RUN = "runs/mix001.mzML --ids runs/mix001.ids.tsv --no-neighbours"
COHORT = f"cohort runs/sheet.tsv --compare treated/control --no-neighbours {QUICK} -o ."
COMMANDS = [
    f"simulate {SMALL} -o .",
    f"simulate {SMALL} --cohort 2 -o .",
    "simulate --replicates -o .",
    f"extract {RUN} -o clusters.h5",
    f"quantify {RUN} {QUICK} -o .",
    f"fit stored/clusters.h5 {QUICK} -o .",
    f"{COHORT} --only mix001",
    f"{COHORT} --match-between-runs",
    "report stored.h5 --write tsv,parquet,mztab,report",
    "report stored.h5 --ion 1",
    "evaluate stored.h5 --null stored.h5",
]


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    cli("simulate", *SMALL.split(), "--cohort", 2, "-o", folder / "runs")
    shutil.copytree(ROOT / "tests/fixtures/format-3", folder / "stored")
    shutil.copy(folder / "stored/results.h5", folder / "stored.h5")
    return folder


@pytest.fixture
def here(inputs, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(inputs, tmp_path / "here"))
    return tmp_path / "here"


def plant(folder, names):
    for name in names:
        (folder / name).write_text(f"the only copy of {name}")


@pytest.mark.parametrize("command", [*COMMANDS, "demo -o ."])
def test_a_users_file_under_any_name_is_unchanged(here, command):
    plant(here, EVERY_NAME)
    before = tree(here)
    if "--only" in command:
        cli(*command.split())
    else:
        [message] = cli(*command.split(), code=2).stderr.splitlines()
        assert any(f"{name}: " in message for name in EVERY_NAME) and "--force" in message
    assert before.items() <= tree(here).items()


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_runs_twice_and_spares_the_names_that_it_does_not_write(here, command):
    cli(*command.split())
    plant(here, others := [name for name in EVERY_NAME if not (here / name).exists()])
    before = tree(here)
    cli(*command.split())
    after = tree(here)
    assert after.keys() == before.keys() and all(after[name] == before[name] for name in others)


def test_a_users_file_under_the_very_name_of_a_runs_results_is_unchanged(here):
    cli(*COHORT.split(), "--only", "mix001")
    [path] = here.glob("runs/*.h5")
    path.write_text("notes")
    assert path.name in cli(*COHORT.split(), "--only", "mix001", code=1).stderr
    assert path.read_text() == "notes"


def test_an_output_that_was_edited_is_neither_replaced_nor_removed(here):
    fit = ("fit", "stored/clusters.h5", "--model", "yao", "-o", "out", "--write")
    cli(*fit, "tsv")
    annotated = (here / "out/proteins.tsv").read_text().replace("ok", "OK")
    (here / "out/proteins.tsv").write_text(annotated)
    assert "was changed" in cli(*fit, "tsv", code=2).stderr
    cli(*fit, "h5")
    assert set(contents(here / "out")) == {"results.h5", "proteins.tsv", "settings.toml", "summary.json"}
    assert (here / "out/proteins.tsv").read_text() == annotated
    cli(*fit, "tsv", "--force")
    assert (here / "out/proteins.tsv").read_text() != annotated


@pytest.mark.parametrize("output", ["runs/mix001.mzML", "runs/../runs/mix001.ids.tsv", "link.h5"])
def test_not_even_force_replaces_an_input(here, output):
    (here / "link.h5").symlink_to("runs/mix001.mzML")
    before = tree(here)
    assert "inputs" in cli("extract", *RUN.split(), "-o", output, "--force", code=2).stderr
    assert tree(here) == before


def test_an_own_output_that_has_become_an_input_is_kept(here):
    cli("quantify", *RUN.split(), "--model", "yao", "--write", "tsv", "-o", "out")
    listed = (here / "out/ions.tsv").read_bytes()
    again = ("quantify", "runs/mix001.mzML", "--ids", "out/ions.tsv", "--no-neighbours", "--model", "yao")
    assert "inputs" in cli(*again, "-o", "out", code=2).stderr
    cli(*again, "--write", "h5", "-o", "out")
    assert (here / "out/ions.tsv").read_bytes() == listed


def test_the_python_functions_refuse_alike(here, small_estimates):
    plant(here, ["ions.tsv", "clusters.h5"])
    before = tree(here)
    for write in (
        lambda: small_estimates.write(here),
        lambda: o18jax.write_clusters(small_estimates.clusters, "clusters.h5"),
        lambda: o18jax.write_clusters(small_estimates.clusters, "stored.h5"),
        lambda: o18jax.quantify("runs/mix001.mzML", "runs/mix001.ids.tsv", output=here),
        lambda: o18jax.cohort("runs/sheet.tsv", here),
    ):
        with pytest.raises(o18jax.InputError, match="would be overwritten"):
            write()
    assert tree(here) == before and not (here / ".o18jax").exists()
    small_estimates.write(here, write="tsv", force=True)
    assert (here / "ions.tsv").read_text().startswith("run\t")


def test_a_file_that_appears_while_the_job_runs_is_unchanged(here, small_clusters):
    def parts():
        yield small_clusters
        plant(here, ["clusters.h5"])

    with pytest.raises(o18jax.InputError, match="no record"):
        o18jax.write_clusters(parts(), "clusters.h5")
    assert (here / "clusters.h5").read_text() == "the only copy of clusters.h5"


@pytest.mark.parametrize("version", [1, 2])
def test_a_folder_from_a_release_without_a_record_is_rerun_into_but_nothing_is_removed(version, tmp_path):
    folder = shutil.copytree(ROOT / f"tests/fixtures/format-{version}", tmp_path / "old")
    plant(folder, ["runs.tsv", "proteins.parquet", "ion.png"])
    before = contents(folder)
    fit = ("fit", folder / "clusters.h5", "--model", "yao", "-o", folder, "--write")
    assert "were left: ions.tsv, proteins.parquet, runs.tsv" in cli(*fit, "h5").stdout
    cli(*fit, "tsv")
    changed = {name for name, content in contents(folder).items() if before.get(name, content) != content}
    assert changed == {"results.h5", "ions.tsv"} and before.keys() <= contents(folder).keys()
    assert contents(folder / ".o18jax/replaced", "*/*") == {name: before[name] for name in changed}
    cli("report", folder, "--ion", 1)


def test_a_simulation_without_a_record_is_replaced_only_by_an_equal_one(here):
    shutil.rmtree(here / "runs/.o18jax")
    before = tree(here)
    cli("simulate", *SMALL.split(), "--cohort", 2, "--seed", 1, "-o", "runs", code=2)
    cli("simulate", *SMALL.split(), "--cohort", 2, "-o", "runs")
    assert tree(here) == before


def test_results_under_another_name_do_not_replace_the_folders_own_tables(here):
    cli(*COHORT.split())
    shutil.copy(ROOT / "tests/fixtures/format-3/results.h5", here / "other.h5")
    before = tree(here)
    assert "would be mixed" in cli("report", here / "other.h5", "--write", "tsv", code=2).stderr
    assert tree(here) == before
