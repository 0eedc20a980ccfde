import gzip

import numpy as np
import pandas as pd
import pytest

from o18jax.cli.commands import app
from tests.support import cli, contents, python, read_tsv

COLUMNS = """run cluster sequence charge mass rt protein ratio ratio_low ratio_high heavy_fraction light heavy
incorporation spectra score status"""


@pytest.fixture(scope="module")
def results(small_run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    summary = cli("quantify", small_run / "run.mzML", "--ids", small_run / "ids.tsv", "-o", folder).stdout
    assert all(
        part in summary for part in ("mass offset", "Model: robust", "The labelling worked", "report.html")
    )
    assert "Noise:" not in summary and "Noise:" in (folder / "report.html").read_text("utf-8")
    return folder


@pytest.mark.parametrize("command", [command.callback.__name__ for command in app.registered_commands])
def test_every_help_has_an_example(command):
    assert f"  o18jax {command} " in cli(command, "--help").stdout.partition("Example")[2]


def test_help_loads_nothing_heavy():
    script = "import sys, o18jax.cli.commands; print(*{'jax', 'numpy', 'pyopenms'} & set(sys.modules))"
    assert python("-c", script).strip() == ""


def test_quantify_writes_the_folder(results, small_estimates):
    assert set(contents(results)) == {
        "results.h5",
        "ions.tsv",
        "peptides.tsv",
        "proteins.tsv",
        "report.html",
        "settings.toml",
        "summary.json",
    }
    ions = read_tsv(results / "ions.tsv")
    assert list(ions)[:17] == COLUMNS.split()
    np.testing.assert_allclose(ions.ratio, small_estimates["ratio"], rtol=1e-6)
    assert ions[ions.status == "not_found"].light.isna().all()


def test_extract_then_fit_equals_quantify(small_run, results, tmp_path):
    cli("extract", small_run / "run.mzML", "--ids", small_run / "ids.tsv", "-o", tmp_path / "clusters.h5")
    cli("fit", tmp_path / "clusters.h5", "-o", tmp_path)
    assert contents(tmp_path, "*.tsv") == contents(results, "*.tsv")


def test_a_file_fitted_in_blocks_gives_the_same_tables(results, tmp_path, monkeypatch):
    cli("fit", results / "results.h5", "--model", "yao", "-o", tmp_path / "whole")
    monkeypatch.setattr("o18jax.workflow.blocks.BLOCK", 70)
    cli("fit", results / "results.h5", "--model", "yao", "-o", tmp_path / "blocks")
    for name in ("ions.tsv", "peptides.tsv", "proteins.tsv"):
        pd.testing.assert_frame_equal(
            read_tsv(tmp_path / "blocks" / name), read_tsv(tmp_path / "whole" / name)
        )


def test_several_runs_keep_their_names(small_run, tmp_path):
    (tmp_path / "again.mzML.gz").write_bytes(gzip.compress((small_run / "run.mzML").read_bytes(), 1))
    cli(
        "quantify",
        small_run / "run.mzML",
        tmp_path / "again.mzML.gz",
        "--ids",
        small_run / "ids.tsv",
        "-o",
        tmp_path,
    )
    ratios = read_tsv(tmp_path / "proteins.tsv").pivot(index="protein", columns="sample", values="ratio")
    np.testing.assert_array_equal(ratios.run, ratios.again)


@pytest.mark.parametrize("role", ["run", "ids", "clusters"])
@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "no such file"),
        (b"", "empty"),
        (gzip.compress(b"mass,z\n" * 9999)[:-20], "truncated"),
        (b"Dear all,\nhello\n", "not"),
    ],
    ids=["missing", "empty", "truncated", "wrong"],
)
def test_a_bad_file_gets_one_message_and_harms_nothing(small_run, results, tmp_path, role, content, cause):
    bad, before = tmp_path / "bad.file", contents(results)
    if content is not None:
        bad.write_bytes(content)
    arguments = {
        "run": ("quantify", bad, "--ids", small_run / "ids.tsv"),
        "ids": ("quantify", small_run / "run.mzML", "--ids", bad),
        "clusters": ("fit", bad),
    }[role]
    [message] = cli(*arguments, "-o", results, code=2).stderr.splitlines()
    assert message.startswith(f"Error: {bad}: ") and cause in message.partition("bad.file")[2]
    assert contents(results) == before


@pytest.mark.parametrize(
    "flags",
    [
        ("--purity", 0),
        ("--purity", 95),
        ("--purity", "nan"),
        ("--model", "best"),
        ("--bootstrap", -1),
        ("--isotopes", "free"),
    ],
)
def test_a_bad_flag_is_named(results, flags):
    before = contents(results)
    [message] = cli("fit", results / "results.h5", *flags, "-o", results, code=2).stderr.splitlines()
    assert flags[0][2:] in message and contents(results) == before
