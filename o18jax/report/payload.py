"""The tables that go into the page, each cut to its share of the page's size. No finding is ever cut."""

from typing import NamedTuple

import numpy as np

from o18jax.data.tables import row_count, take_rows
from o18jax.report.evidence import ion_evidence
from o18jax.report.findings import FINDING_Q
from o18jax.report.listing import Listing
from o18jax.report.overview import Overview
from o18jax.report.packing import Packed, pack, pack_within

# In bytes. With the plots and the scripts, they keep the page under 25 MB.
ROOM = {"names": 2_000_000, "tests": 3_000_000, "cells": 10_000_000, "peptides": 2_000_000, "ions": 5_000_000}


class Payload(NamedTuple):
    tables: dict[str, Packed]  # by the name under which the scripts find each
    cuts: dict[str, str]  # for each level whose list was cut, a sentence on what is missing


def payload_of(overview: Overview) -> Payload:
    peptides = dict(overview.peptides)
    rank = peptides.pop("rank")
    ions = ion_evidence(overview.estimates, overview.parts, overview.ion_ranks, overview.tally.words)
    tables = {
        "runs": pack(overview.tally.runs),
        "peptides": pack_within(peptides, ROOM["peptides"], rank),
        "ions": pack_within(ions, ROOM["ions"]),
    }
    payload = Payload(tables, {})
    for listing in overview.listings:
        _add_listing(payload, listing, 1 / len(overview.listings))
    return payload


def _add_listing(payload: Payload, listing: Listing, share: float) -> None:
    """Adds one level's names, tests and results, in this share of the room."""
    level, names, cells, tests, _ = listing
    found = tests["name"][tests["q"] < FINDING_Q] if tests else np.zeros(0, int)
    packed = {"names": pack_within(names, int(share * ROOM["names"]), least=int(found.max(initial=-1)) + 1)}
    listed = packed["names"].rows
    own_tests = tests and take_rows(tests, tests["name"] < listed)
    packed["tests"] = pack_within(own_tests, int(share * ROOM["tests"]), least=len(found))
    own_cells = take_rows(cells, cells["name"] < listed)
    packed["cells"] = pack_within(own_cells, int(share * ROOM["cells"]), own_cells["name"])
    payload.tables.update({f"{level.table}.{part}": table for part, table in packed.items()})

    missing, total = [], row_count(names)
    if (with_results := int(cells["name"][: packed["cells"].rows].max(initial=-1)) + 1) < total:
        missing.append(
            f"the results of {with_results:,} of {total:,} {level.table}; all are in {level.table}.tsv"
        )
    if (kept := packed["tests"].rows) < row_count(tests):
        every = f"among them every finding; all are in {level.tests}.tsv"
        missing.append(f"{kept:,} of {row_count(tests):,} tests, {every}")
    if missing:
        payload.cuts[level.table] = " ".join(f"To stay small, this file holds {part}." for part in missing)
