"""The commands. Each imports its workflow only when it runs, which keeps `--help` quick."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from o18jax.cli.flags import EXTRACTION, FITTING, LABEL_HELP, OF_CONTROL, OF_FITTING, Flags, with_flags
from o18jax.cli.terminal import SOME_FAILED, job, show
from o18jax.workflow import InputError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)

Runs = Annotated[
    list[Path], Argument(metavar="RUN...", help="mzML, mzXML or Thermo .raw; for spots also two-column text.")
]
Ids = Annotated[
    Path | None,
    Option(metavar="FILE", help="A search result or a plain list. Without it, the ions are discovered."),
]
Output = Annotated[Path, Option("-o", "--output", metavar="DIR", help="The folder to write to.")]
MzTab = Annotated[bool, Option("--mztab", help="Also write results.mzTab.")]
Write = Annotated[
    str | None,
    Option(
        metavar="LIST", help="From h5,tsv,parquet,mztab,report. Default: h5,tsv,report. h5 is always written."
    ),
]
Results = Annotated[Path, Argument(metavar="DIR", help="A folder of results.")]


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        show([f"o18jax {version('o18jax')}"])
        raise typer.Exit


@app.callback()
def o18jax(
    _: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Heavy/light ratios with honest intervals from 18O-labelled mass spectra.

    \b
    Example:
      o18jax quantify run.mzML --ids psm.tsv -o results
    """


@app.command()
def demo(output: Output = Path("o18jax-demo")) -> None:
    """Simulate a run, quantify it, and compare with the truth.

    \b
    Example:
      o18jax demo -o demo
    """
    with job():
        from o18jax.workflow.simulating import demo_job

        lines = demo_job(output)
    show(lines)


@app.command()
@with_flags(extraction=EXTRACTION, fitting=FITTING)
def quantify(
    runs: Runs,
    output: Output,
    ids: Ids = None,
    write: Write = None,
    mztab: MzTab = False,
    *,
    extraction: Flags,
    fitting: Flags,
) -> None:
    """From spectra to the ratios of ions, peptides and proteins.

    \b
    Examples:
      o18jax quantify run.mzML --ids psm.tsv -o results
      o18jax quantify spot1.txt spot2.txt spot3.txt --replicates --model mixed -o results
    """
    with job(fitting.get("model")):
        from o18jax.workflow.jobs import ExtractSettings, FitSettings, chosen_outputs, quantify_job

        lines = quantify_job(
            runs,
            ids,
            output,
            ExtractSettings(**extraction),
            FitSettings(**fitting),
            chosen_outputs(write, mztab),
        )
    show(lines)


@app.command()
@with_flags(extraction=EXTRACTION | OF_FITTING)
def extract(
    runs: Runs,
    output: Annotated[Path, Option("-o", "--output", metavar="FILE", help="The HDF5 file to write.")],
    ids: Ids = None,
    *,
    extraction: Flags,
) -> None:
    """From spectra to isotope clusters, to be fitted later.

    \b
    Example:
      o18jax extract run.mzML --ids psm.tsv -o clusters.h5
    """
    with job():
        from o18jax.workflow.jobs import ExtractSettings, extract_job

        lines = extract_job(runs, ids, output, ExtractSettings(**extraction))
    show(lines)


@app.command()
@with_flags(fitting=FITTING)
def fit(
    clusters: Annotated[
        Path, Argument(metavar="CLUSTERS", help="A clusters.h5, a results.h5 or a peak table.")
    ],
    output: Output,
    write: Write = None,
    mztab: MzTab = False,
    *,
    fitting: Flags,
) -> None:
    """From isotope clusters to ratios.

    An HDF5 file knows its label; a peak table needs --label.

    \b
    Example:
      o18jax fit clusters.h5 --model bilinear --bootstrap 1000 -o results
    """
    with job(fitting.get("model")):
        from o18jax.workflow.jobs import FitSettings, chosen_outputs, fit_job, stored_label

        fitting.setdefault("label", stored_label(clusters))
        lines = fit_job(clusters, output, FitSettings(**fitting), chosen_outputs(write, mztab))
    show(lines)


@app.command()
@with_flags(extraction=EXTRACTION, fitting=FITTING)
def cohort(
    sheet: Annotated[
        Path,
        Argument(
            metavar="SHEET",
            help="SDRF, or columns run, ids, sample, fraction, light, heavy, light_source and heavy_source.",
        ),
    ],
    output: Output,
    compare: Annotated[
        list[str] | None, Option(metavar="A/B", help="Test condition A against B. May be repeated.")
    ] = None,
    ids: Annotated[
        Path | None, Option(metavar="FILE", help="Identifications for the runs that name none.")
    ] = None,
    normalise: Annotated[bool, Option(help="Centre each sample's protein ratios on their median.")] = True,
    keep_contaminants: Annotated[
        bool, Option("--keep-contaminants", help="Normalise by contaminants too, and test and export them.")
    ] = False,
    match_between_runs: Annotated[
        bool,
        Option("--match-between-runs", help="Look in each run for the ions that only others identified."),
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
        list[str] | None, Option(metavar="RUN", help="Quantify just this run, and merge nothing.")
    ] = None,
    *,
    extraction: Flags,
    fitting: Flags,
) -> None:
    """Many runs to protein-level answers.

    Run it again to resume: finished runs are skipped. The exit code is 1 if some runs failed.

    \b
    Example:
      o18jax cohort sheet.tsv --compare treated/control --workers 4 -o results
    """
    with job():
        from o18jax.workflow.cohort.job import CohortSettings, cohort_job
        from o18jax.workflow.jobs import ExtractSettings, FitSettings

        settings = CohortSettings(
            ids=ids,
            compare=compare or (),
            normalise=normalise,
            keep_contaminants=keep_contaminants,
            mztab=mztab,
            write=write,
            workers=workers,
            scheduler=scheduler,
            only=only or (),
            match_between_runs=match_between_runs,
        )
        lines, failures = cohort_job(
            sheet, output, settings, ExtractSettings(**extraction), FitSettings(**fitting)
        )
    show(failures, err=True)
    show(lines)
    if failures:
        raise typer.Exit(SOME_FAILED)


@app.command()
@with_flags(extraction=OF_CONTROL)
def purity(
    runs: Runs,
    ids: Annotated[Path, Option(metavar="FILE", help="A search result or a plain list.")],
    *,
    extraction: Flags,
) -> None:
    """Measure the reagent's share of 18O on a fully labelled control.

    \b
    Example:
      o18jax purity control.mzML --ids control.tsv --label methionine
    """
    with job():
        from o18jax.workflow.jobs import ExtractSettings
        from o18jax.workflow.purity import purity_job

        lines = purity_job(runs, ids, ExtractSettings(**extraction))
    show(lines)


@app.command()
def simulate(
    output: Output,
    seed: Annotated[int, Option(metavar="N", help="Of the random numbers.")] = 0,
    ions: Annotated[
        int, Option(metavar="N", help="About how many, of which a quarter are identified.")
    ] = 3000,
    minutes: Annotated[float, Option(metavar="T", help="The length of a run.")] = 10.0,
    purity: Annotated[float, Option(metavar="P", help="The reagent's share of 18O.")] = 0.95,
    label: Annotated[str, Option(metavar="NAME", help=LABEL_HELP, show_default=False)] = "c-terminus",
    ratio: Annotated[
        float | None, Option(metavar="R", help="One heavy/light ratio for all. Default: 0.1 to 10.")
    ] = None,
    replicates: Annotated[
        bool, Option("--replicates", help="Write replicate stick spectra instead.")
    ] = False,
    cohort: Annotated[
        int | None, Option(metavar="N", help="Write N mixtures with label swaps, and their sheet.")
    ] = None,
    changed: Annotated[
        float, Option(metavar="SHARE", help="Of a cohort's proteins, those that are doubled.")
    ] = 0.1,
    bend: Annotated[
        float, Option(metavar="SECONDS", help="How far each of a cohort's runs bends the times.")
    ] = 0.0,
    missed: Annotated[
        float,
        Option(metavar="SHARE", help="Of the identifications, those that each of a cohort's runs drops."),
    ] = 0.0,
    absent: Annotated[
        float, Option(metavar="SHARE", help="Of a cohort's proteins, those that every other mixture lacks.")
    ] = 0.0,
) -> None:
    """Write spectra, identifications and their truth.

    The digest has the faults of a real one: weak identified ions, deamidation and slow lysines.

    \b
    Examples:
      o18jax simulate -o simulated
      o18jax simulate --cohort 6 -o study
    """
    with job():
        from o18jax.workflow import simulating

        mixture = simulating.checked_mixture(ions, minutes, purity, ratio, seed, label)
        holes = simulating.checked_holes(bend, missed, absent, in_cohort=cohort is not None)
        if cohort is None:
            lines = (simulating.write_spots if replicates else simulating.write_run)(output, mixture, seed)
        elif replicates or ratio:
            raise InputError(
                "--cohort makes LC-MS runs at ratios of its own. Leave out --replicates and --ratio."
            )
        else:
            lines = simulating.write_cohort(output, mixture, seed, cohort, changed, holes=holes)
    show(lines)


@app.command()
def evaluate(
    results: Results,
    truth: Annotated[
        Path | None, Option(metavar="FILE", help="True ratios, by sequence or mass, and charge.")
    ] = None,
    ratio: Annotated[
        float | None, Option(metavar="R", help="The known heavy/light ratio of the whole mixture.")
    ] = None,
    replicate: Annotated[
        Path | None, Option(metavar="DIR", help="Results of another run of this mixture.")
    ] = None,
    null: Annotated[Path | None, Option(metavar="DIR", help="Results of a 1:1 mixture, for the ROC.")] = None,
) -> None:
    """Measure the precision of results, and their accuracy.

    \b
    Example:
      o18jax evaluate results --truth truth.tsv
    """
    with job():
        from o18jax.workflow.evaluating import evaluate_job

        lines = evaluate_job(results, truth, ratio, replicate, null)
    show(lines)


@app.command()
def report(
    results: Results,
    write: Annotated[
        str | None, Option(metavar="LIST", help="From tsv,parquet,mztab,report. Default: report.")
    ] = None,
    ion: Annotated[
        str | None, Option(metavar="CLUSTER", help="Draw just this ion, by its cluster in ions.tsv.")
    ] = None,
    run: Annotated[str | None, Option(metavar="NAME", help="The ion's run, where there are several.")] = None,
    output: Annotated[
        Path | None, Option("-o", "--output", metavar="FILE", help="The ion's picture. Default: DIR/ion.png.")
    ] = None,
) -> None:
    """Write the report or other outputs from results.h5, or draw one ion.

    \b
    Examples:
      o18jax report results
      o18jax report results --write tsv,parquet
      o18jax report results --ion 17 -o ion.png
    """
    with job():
        from o18jax.workflow.drawing import add_outputs, save_ion

        if ion is None and (run or output):
            raise InputError("--run and -o belong to one ion's picture. Add --ion, or leave them out.")
        if ion is not None and write:
            raise InputError("--ion draws one picture, and --write whole outputs. Give only one.")
        written = add_outputs(results, write) if ion is None else [save_ion(results, ion, run, output)]
    show([f"Wrote {', '.join(map(str, written)) or 'nothing new'}."])


@app.command()
def doctor(
    model: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Check this model. May be repeated. Default: bilinear, robust."),
    ] = None,
) -> None:
    """Show the versions and devices, and check a GPU against the CPU.

    The exit code is 1 if a check fails.

    \b
    Example:
      o18jax doctor --model robust --model bayes
    """
    with job():
        from o18jax.workflow.doctor import doctor_job

        lines, well = doctor_job(model or [])
    show(lines)
    if not well:
        raise typer.Exit(SOME_FAILED)
