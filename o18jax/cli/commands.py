"""The app, and the commands that analyse runs.

Each command imports its workflow only when it runs, which keeps `--help` quick.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from o18jax.cli import tools
from o18jax.cli.arguments import Cores, Force, Ids, MzTab, Output, Runs, Write
from o18jax.cli.flags import EXTRACTION, FITTING, OF_FITTING, SUMMARY, Flags, with_flags
from o18jax.cli.scripted import scripted
from o18jax.cli.terminal import SOME_FAILED, job, show
from o18jax.version import VERSION

if TYPE_CHECKING:
    from o18jax.workflow.spectra_reader import SpectraReader

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        show([f"o18jax {VERSION}"])
        raise typer.Exit


def _reading(runs: list[Path], extraction: Flags) -> "SpectraReader":
    """A reader for the runs. It is started before the numerical libraries are loaded, which takes as long."""
    from o18jax.workflow.spectra_reader import SpectraReader

    return SpectraReader(runs, spots=extraction.get("replicates", False))


@app.callback()
def o18jax(
    _: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Heavy/light ratios with honest intervals from spectra with 18O or another isotope label.

    \b
    Example:
      o18jax quantify run.mzML --ids psm.tsv -o results
    """


@app.command()
def demo(output: Output = Path("o18jax-demo"), force: Force = False, threads: Cores = None) -> None:
    """Simulate a run, quantify it, and compare with the truth.

    \b
    Example:
      o18jax demo -o demo
    """
    with job(threads):
        from o18jax.workflow.demo import demo_job

        lines = demo_job(output, force)
    show(lines)


@app.command()
@scripted
@with_flags(extraction=EXTRACTION, fitting=FITTING, summary=SUMMARY)
def quantify(
    runs: Runs,
    output: Output,
    ids: Ids = None,
    write: Write = None,
    mztab: MzTab = False,
    force: Force = False,
    threads: Cores = None,
    *,
    config: Path | None,
    extraction: Flags,
    fitting: Flags,
    summary: Flags,
) -> None:
    """From spectra to the ratios of ions, peptides and proteins.

    \b
    Examples:
      o18jax quantify run.mzML --ids psm.tsv -o results
      o18jax quantify spot1.txt spot2.txt spot3.txt --replicates --model mixed -o results
    """
    with job(threads, fitting.get("device")), _reading(runs, extraction) as reader:
        from o18jax.workflow.jobs import (
            ExtractSettings,
            FitSettings,
            SummarySettings,
            chosen_outputs,
            quantify_job,
        )

        settings = ExtractSettings(**extraction), FitSettings(**fitting), SummarySettings(**summary)
        lines = quantify_job(
            reader, ids or [], output, *settings, chosen_outputs(write, mztab), force, config
        )
    show(lines)


@app.command()
@scripted
@with_flags(extraction=EXTRACTION | OF_FITTING)
def extract(
    runs: Runs,
    output: Annotated[Path, Option("-o", "--output", metavar="FILE", help="The HDF5 file to write.")],
    ids: Ids = None,
    force: Force = False,
    threads: Cores = None,
    *,
    config: Path | None,
    extraction: Flags,
) -> None:
    """From spectra to isotope clusters, to be fitted later.

    \b
    Example:
      o18jax extract run.mzML --ids psm.tsv -o clusters.h5
    """
    with job(threads, extraction.get("device")), _reading(runs, extraction) as reader:
        from o18jax.workflow.jobs import ExtractSettings, extract_job

        lines = extract_job(reader, ids or [], output, ExtractSettings(**extraction), force, config)
    show(lines)


@app.command()
@scripted
@with_flags(fitting=FITTING, summary=SUMMARY)
def fit(
    clusters: Annotated[
        Path, Argument(metavar="CLUSTERS", help="A clusters.h5, a results.h5 or a peak table.")
    ],
    output: Output,
    write: Write = None,
    mztab: MzTab = False,
    force: Force = False,
    threads: Cores = None,
    *,
    config: Path | None,
    fitting: Flags,
    summary: Flags,
) -> None:
    """From isotope clusters to ratios.

    An HDF5 file knows its label; a peak table needs --label.

    \b
    Example:
      o18jax fit clusters.h5 --model bilinear --bootstrap 1000 -o results
    """
    with job(threads, fitting.get("device")):
        from o18jax.workflow.jobs import FitSettings, SummarySettings, chosen_outputs, fit_job, stored_label

        fitting.setdefault("label", stored_label(clusters))
        lines = fit_job(
            clusters,
            output,
            FitSettings(**fitting),
            SummarySettings(**summary),
            chosen_outputs(write, mztab),
            force,
            config,
        )
    show(lines)


@app.command()
@scripted
@with_flags(extraction=EXTRACTION, fitting=FITTING, summary=SUMMARY)
def cohort(
    sheet: Annotated[
        Path,
        Argument(
            metavar="SHEET",
            help="SDRF, or a table with run, light and heavy, and perhaps ids, sample, fraction, batch, "
            "subject, light_source and heavy_source. A label with three channels also needs medium.",
        ),
    ],
    output: Output,
    compare: Annotated[
        list[str] | None,
        Option(
            metavar="A/B",
            help="Test condition A against B. A+B/C tests the mean of A and B against C, and A/B/C or "
            "`any` tests for any difference. May be repeated.",
        ),
    ] = None,
    adjust: Annotated[
        list[str] | None,
        Option(metavar="COLUMN", help="Allow for this column of the sheet in the tests. May be repeated."),
    ] = None,
    ids: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="Identifications for the runs that name none. May be repeated."),
    ] = None,
    normalise: Annotated[bool, Option(help="Centre each sample's protein ratios on their median.")] = True,
    keep_contaminants: Annotated[
        bool,
        Option(
            "--keep-contaminants/--no-keep-contaminants",
            help="Normalise by contaminants too, and test and export them.",
        ),
    ] = False,
    match_between_runs: Annotated[
        bool,
        Option(
            "--match-between-runs/--no-match-between-runs",
            help="Look in each run for the ions that only others identified.",
        ),
    ] = False,
    write: Write = None,
    mztab: MzTab = False,
    workers: Annotated[
        int | None, Option(metavar="N", help="Local CPU processes. Default: one, or more to feed GPUs.")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Send the runs to this Dask scheduler.")
    ] = None,
    only: Annotated[
        list[str] | None,
        Option(metavar="RUN", help="Quantify just this run, leave runs/RUN.done, and merge nothing."),
    ] = None,
    force: Force = False,
    threads: Cores = None,
    *,
    config: Path | None,
    extraction: Flags,
    fitting: Flags,
    summary: Flags,
) -> None:
    """Many runs to protein-level answers.

    Run it again to resume: finished runs are skipped. The exit code is 1 if some runs failed.

    \b
    Example:
      o18jax cohort sheet.tsv --compare treated/control --workers 4 -o results
    """
    with job(threads, fitting.get("device")):
        from o18jax.workflow.cohort.job import cohort_job, config_of
        from o18jax.workflow.cohort.plan import CohortSettings, plan_cohort
        from o18jax.workflow.jobs import ExtractSettings, FitSettings, SummarySettings

        settings = CohortSettings(
            ids=ids or (),
            compare=compare or (),
            adjust=adjust or (),
            enzyme=fitting.get("enzyme"),
            normalise=normalise,
            keep_contaminants=keep_contaminants,
            mztab=mztab,
            write=write,
            workers=workers,
            scheduler=scheduler,
            only=only or (),
            match_between_runs=match_between_runs,
            force=force,
        )
        plan = plan_cohort(
            sheet,
            output,
            settings,
            ExtractSettings(**extraction),
            FitSettings(**fitting),
            SummarySettings(**summary),
        )
        lines, failures = cohort_job(plan, config_of(plan, config))
    show(failures, err=True)
    show(lines)
    if failures:
        raise typer.Exit(SOME_FAILED)


for tool in (tools.purity, tools.simulate, tools.evaluate, tools.report, tools.doctor):
    app.command()(tool)
