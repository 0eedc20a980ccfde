"""A cohort's tables of comparisons, and the notes on the design behind them."""

from collections.abc import Collection, Mapping
from functools import partial

import numpy as np

from o18jax.data.notes import Note
from o18jax.data.sheet import Samples, common_reference, pooled_reference, replicate_counts
from o18jax.data.tables import Table, concatenate_tables, text_column
from o18jax.model_table import in_words
from o18jax.summary.catalogue import Catalogue
from o18jax.summary.comparisons import Observed, compare, confounding_covariates
from o18jax.summary.contrasts import ANY_DIFFERENCE, Contrast
from o18jax.summary.design import Design, without_covariates
from o18jax.summary.shares import compare_shares
from o18jax.workflow.cohort.plan import CohortPlan

_ADJUSTED = ("log2_ratio", "se", "p", "q")


def compare_proteins(
    plan: CohortPlan, proteins: Observed, catalogue: Catalogue, contaminants: Collection[str]
) -> Table:
    named, described = {"protein": proteins.names}, catalogue.protein_columns(proteins.names)
    return concatenate_tables(
        [
            named | compare(proteins, plan.design, contrast, contaminants) | described
            for contrast in plan.comparisons
        ]
    )


def compare_peptides(
    plan: CohortPlan,
    odds: Observed,
    proteins: Mapping[str, str],
    catalogue: Catalogue,
    contaminants: Collection[str],
) -> Table:
    """The tests of each peptide's share. `proteins` are those of each sequence."""
    protein = text_column(proteins[sequence] for sequence in odds.names)
    groups = catalogue.groups.columns({"sequence": odds.names, "protein": protein})["protein_group"]
    described = catalogue.protein_columns(np.where(groups != "", groups, protein))
    tables = []
    for contrast in plan.comparisons:
        tests = compare_shares(
            odds, plan.design, contrast, contaminants, plan.fitting.labelling.readout.column
        )
        tables.append({"protein": protein} | tests | {"sequence": odds.names} | described)
    return concatenate_tables(tables)


def compare_sites(
    plan: CohortPlan, sites: Observed, proteins: Observed, catalogue: Catalogue, contaminants: Collection[str]
) -> Table:
    """The tests of each site.

    Where other peptides measure its protein, also those of the site less the protein.
    """
    assert catalogue.sites
    named = catalogue.with_genes({"site": sites.names} | catalogue.sites.columns(sites.names.tolist()))
    readout, tables = plan.fitting.labelling.readout, []
    test = (
        compare if plan.has_mixtures else partial(compare_shares, name=readout.site_share or readout.column)
    )
    for contrast in plan.comparisons:
        table = named | test(sites, plan.design, contrast, contaminants)
        if plan.fitting.labelling.exchanging:
            adjusted = compare(sites.less(proteins, named["protein"]), plan.design, contrast, contaminants)
            table |= {f"adjusted_{name}": adjusted[name] for name in _ADJUSTED}
        tables.append(table)
    return concatenate_tables(tables)


def describe_design(plan: CohortPlan, merged: Collection[str]) -> list[Note]:
    """How the sheet was understood. Only the `merged` samples count as replicates."""
    samples = {name: channels for name, channels in plan.samples.items() if name in merged}
    reference = common_reference(plan.samples.values())
    counts = replicate_counts({name: plan.design[name] for name in samples})
    conditions = [
        f"{name} ({counts.get(name, 0)})"
        for name in sorted(replicate_counts(plan.design))
        if name not in (pooled_reference(plan.samples), "")
    ]
    line = f"Conditions, with their biological replicates: {', '.join(conditions)}."
    notes = [Note(line + f" The common reference is {reference}." * (reference is not None))]
    if not plan.comparisons:
        return notes
    notes += [_on_replicates(plan, samples or plan.samples), *_on_covariates(plan)]
    for contrast in plan.comparisons:
        notes += _on_contrast(plan, contrast)
    return notes


def _on_replicates(plan: CohortPlan, samples: Samples) -> Note:
    first = next(iter(samples.values()))
    if any(first.subjects):
        subjects = {subject for channels in samples.values() for subject in channels.subjects} - {""}
        return Note(f"Replicates: {len(samples)} samples are from {len(subjects)} subjects.")
    if not plan.has_mixtures:
        return Note(
            "Replicates: samples are independent, unless the column source or subject says otherwise."
        )
    if first.light_source:
        pairs = {frozenset(channels.sources) for channels in samples.values()}
        kind = "pairs" if first.medium is None else "sets"
        return Note(f"Replicates: {len(samples)} samples hold {len(pairs)} distinct {kind} of specimens.")
    columns = in_words([f"{channel}_source" for channel in first.names], "and")
    return Note(
        "Replicates: each sample is taken to be independent. If samples share specimens, as a label swap "
        f"often does, name those in the columns {columns}."
    )


def _on_covariates(plan: CohortPlan) -> list[Note]:
    kinds, notes = [], []
    rank = Design.of(plan.design, plan.comparisons[0]).rank()
    for values in zip(*(channels.covariates for channels in plan.design.values()), strict=True):
        name, levels = values[0].name, {level for own in values for level in own.values}
        kinds.append(
            f"{name} (a number)" if isinstance(values[0].light, float) else f"{name} ({len(levels)} levels)"
        )
        if Design.of(without_covariates(plan.design, [name]), plan.comparisons[0]).rank() == rank:
            notes.append(
                Note(f"The effect of {name} cannot be estimated apart from the design's other terms.")
            )
    return [Note(f"The tests allow for {', '.join(kinds)}.")] * bool(kinds) + notes


def _on_contrast(plan: CohortPlan, contrast: Contrast) -> list[Note]:
    if confounding := confounding_covariates(plan.design, contrast):
        problem = f"{contrast.name} cannot be estimated, and is not tested: it is confounded with"
        return [
            Note.warning(
                f"{problem} {' and '.join(confounding)}. To test it regardless, leave that column out."
            )
        ]
    design, remarks = Design.of(plan.design, contrast), []
    if contrast.name == ANY_DIFFERENCE:
        remarks.append(f"it compares {', '.join(group[0] for group in contrast.groups)}")
    if any(any(channels.subjects) for channels in plan.design.values()):
        remarks.append(
            "it is paired by subject" if design.is_paired else "it is a comparison between subjects"
        )
    if plan.has_mixtures:
        remarks.append(design.describe_label_effect())
    elif (readout := plan.fitting.labelling.readout).site_share:
        remarks.append(f"sites are compared by `{readout.site_share}`, and peptides by `{readout.column}`")
    return [Note(f"{contrast.name}: {'; '.join(remarks)}.")] * bool(remarks)
