"""The commands around an analysis: controls, simulations, and what judges results or the machine."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from o18jax.cli.arguments import Cores, Force, Output, Results, Runs
from o18jax.cli.flags import LABEL_HELP, OF_CONTROL, Flags, with_flags
from o18jax.cli.terminal import SOME_FAILED, job, show
from o18jax.workflow import InputError


@with_flags(extraction=OF_CONTROL)
def purity(
    runs: Runs,
    ids: Annotated[
        list[Path], Option(metavar="FILE", help="A search result or a plain list. May be repeated.")
    ],
    threads: Cores = None,
    *,
    extraction: Flags,
) -> None:
    """Measure the reagent's share of 18O on a fully labelled control.

    For silac, it measures the labelled share of an unmixed culture. For deamidation, the digest is its own
    control.

    \b
    Example:
      o18jax purity control.mzML --ids control.tsv --label methionine
    """
    with job(threads, extraction.get("device")):
        from o18jax.workflow.jobs import ExtractSettings
        from o18jax.workflow.purity import purity_job

        lines = purity_job(runs, ids, ExtractSettings(**extraction))
    show(lines)


def simulate(
    output: Output,
    seed: Annotated[int, Option(metavar="N", help="The seed of the random numbers.")] = 0,
    ions: Annotated[
        int, Option(metavar="N", help="About how many ions, of which a quarter are identified.")
    ] = 3000,
    minutes: Annotated[float, Option(metavar="T", help="The length of a run.")] = 10.0,
    purity: Annotated[
        float | None,
        Option(
            metavar="P", help="The reagent's share of 18O (0.95), or a SILAC culture's labelled share (1)."
        ),
    ] = None,
    label: Annotated[str, Option(metavar="NAME", help=LABEL_HELP, show_default=False)] = "c-terminus",
    ratio: Annotated[
        float | None, Option(metavar="R", help="One heavy/light ratio for all. Default: 0.1 to 10.")
    ] = None,
    replicates: Annotated[
        bool, Option("--replicates", help="Write replicate stick spectra instead.")
    ] = False,
    cohort: Annotated[
        int | None, Option(metavar="N", help="Write N mixtures, their sheet and their FASTA file.")
    ] = None,
    design: Annotated[
        str | None,
        Option(
            metavar="NAME", help="A cohort's: swaps (default), batches, paired, three-conditions or sites."
        ),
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
    effect: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="Add saturation, mass-jump, faims, second-peaks, isomer-names or no-times. May be repeated.",
        ),
    ] = None,
    force: Force = False,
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
        mixture, instrument = simulating.checked_effects(mixture, effect or (), in_spots=replicates)
        holes = simulating.checked_holes(bend, missed, absent, in_cohort=cohort is not None)
        if cohort is None and design:
            raise InputError("--design is that of a cohort. Add --cohort N, or leave it out.")
        if cohort is None and replicates:
            lines = simulating.write_spots(output, mixture, seed, force=force)
        elif cohort is None:
            lines = simulating.write_run(output, mixture, seed, instrument, force=force)
        elif replicates or ratio:
            raise InputError(
                "--cohort makes LC-MS runs at ratios of its own. Leave out --replicates and --ratio."
            )
        else:
            lines = simulating.write_cohort(
                output, mixture, seed, cohort, changed, instrument, holes, design=design, force=force
            )
    show(lines)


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
    force: Force = False,
) -> None:
    """Measure the precision of results, and their accuracy.

    \b
    Example:
      o18jax evaluate results --truth truth.tsv
    """
    with job():
        from o18jax.workflow.evaluating import evaluate_job

        lines = evaluate_job(results, truth, ratio, replicate, null, force)
    show(lines)


def report(
    results: Results,
    write: Annotated[
        str | None, Option(metavar="LIST", help="From tsv,parquet,mztab,sdrf,report. Default: report.")
    ] = None,
    ion: Annotated[
        str | None, Option(metavar="CLUSTER", help="Draw just this ion, by its cluster in ions.tsv.")
    ] = None,
    run: Annotated[str | None, Option(metavar="NAME", help="The ion's run, where there are several.")] = None,
    plot: Annotated[
        str | None, Option(metavar="KIND", help="Draw just this plot, such as volcano, pca or ratios.")
    ] = None,
    comparison: Annotated[
        str | None, Option(metavar="A/B", help="The comparison of a volcano plot. Default: the first.")
    ] = None,
    output: Annotated[
        Path | None,
        Option(
            "-o",
            "--output",
            metavar="FILE",
            help="The picture: .svg, .pdf or .png. Default: DIR/KIND.svg or DIR/ion.png.",
        ),
    ] = None,
    force: Force = False,
) -> None:
    """Write the report or other outputs from results.h5, or draw one picture.

    \b
    Examples:
      o18jax report results
      o18jax report results --write tsv,parquet
      o18jax report results --plot volcano -o volcano.pdf
      o18jax report results --ion 17 -o ion.png
    """
    with job():
        from o18jax.workflow.drawing import save_ion, save_plot
        from o18jax.workflow.outputs import add_outputs

        if (ion is not None) + (plot is not None) + bool(write) > 1:
            raise InputError("--ion and --plot draw one picture, and --write whole outputs. Give only one.")
        if run and ion is None:
            raise InputError("--run belongs to one ion's picture. Add --ion, or leave it out.")
        if comparison is not None and plot is None:
            raise InputError("--comparison belongs to a volcano plot. Add --plot volcano, or leave it out.")
        if ion is not None:
            written = [save_ion(results, ion, run, output, force)]
        elif plot is not None:
            written = [save_plot(results, plot, comparison, output, force)]
        elif output:
            raise InputError("-o names one picture. Add --ion or --plot, or leave it out.")
        else:
            written = add_outputs(results, write, force)
    show([f"Wrote {', '.join(map(str, written)) or 'nothing new'}."])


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
