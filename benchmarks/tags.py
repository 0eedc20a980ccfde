"""Tags on real pairs and on simulated runs: with identifications, and by discovery beside Multiplex.

    python -m benchmarks.tags [ROUNDS [NAME...]]

No source states the real runs' mixing ratios, so their ions are judged against the median of their run.
Multiplex uses no identifications, so compare it with `quantify` without `--ids`.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import o18jax
from benchmarks.harness import REFERENCE, command, in_turns, measure, show

RIGHT, GROSS = 0.25, 0.5  # errors in log2
_STRONG = 10.0  # detection limits
_PPM, _SECONDS = 15.0, 12.0  # within which an ion is a true one
_TRIPLEX = "C17[13C1]H30N4O4,C14[13C4]H30N3[15N1]O4,C11[13C7]H30N2[15N2]O4"


class Labels(NamedTuple):
    ours: str
    multiplex: str  # in its own notation, where a number is the mass that one tag adds


RUNS = {
    "real-pairs/triplex": Labels(f"amine:{_TRIPLEX}", "[0][4.007099][8.014199]"),
    "real-pairs/silac": Labels("silac:K0R0,K6R6", "[][Lys6,Arg6]"),
    "real-pairs/dimethyl-short": Labels("dimethyl:28,34", "[Dimethyl0][Dimethyl6]"),
    "real-pairs/dimethyl-narrow": Labels("dimethyl:28,34", "[Dimethyl0][Dimethyl6]"),
    "simulated/silac": Labels("silac:K0R0,K8R10", "[][Lys8,Arg10]"),
    "simulated/dimethyl": Labels("dimethyl:28,32,36", "[Dimethyl0][Dimethyl4][Dimethyl8]"),
}


def quantified(name: str, *, ids: bool = False) -> pd.DataFrame:
    """The ions of one of `RUNS`, from its identifications or by discovery."""
    folder, label = REFERENCE / name, RUNS[name].ours
    clusters = o18jax.extract(folder / "run.mzML.gz", folder / "ids.tsv" if ids else None, label=label)
    return o18jax.fit(clusters, label=label).to_pandas()


def truth_of(name: str) -> pd.DataFrame | None:
    """The labelled ions of a simulated run, or None for a real one."""
    if not (path := REFERENCE / name / "truth.tsv").exists():
        return None
    return pd.read_csv(path, sep="\t").query("kind == 'labelled'").reset_index(drop=True)


def matches(ions: pd.DataFrame, truth: pd.DataFrame) -> np.ndarray:
    """Whether each ion is each true one [ion, true ion]: by mass, charge and time."""
    mass, charge, rt = (ions[name].to_numpy()[:, None] for name in ("mass", "charge", "rt"))
    is_same = (np.abs(mass / truth.mass.to_numpy() - 1) < 1e-6 * _PPM) & (charge == truth.charge.to_numpy())
    return is_same & (np.abs(rt - truth.rt.to_numpy()) < _SECONDS)


def figures(ions: pd.DataFrame, truth: pd.DataFrame | None, prefix: str = "") -> dict[str, float]:
    """How the `ok` ions' ratios agree with the truth, or with their median. `prefix` may be `medium_`."""
    ok = ions[ions[f"{prefix}status"] == "ok"] if "status" in ions else ions
    found, expected = {"ok": len(ok)}, ok[f"{prefix}ratio"].median()
    if truth is None:
        found["median"] = expected
    else:
        same, strong = matches(ok, truth), truth.signal_to_limit >= _STRONG
        found |= {"false": (~same.any(axis=1)).sum(), "of strong ions": same.any(axis=0)[strong].mean()}
        ok, same = ok[same.any(axis=1)], same[same.any(axis=1)]
        expected = truth[f"{prefix}ratio"].to_numpy()[same.argmax(axis=1)]
    error = np.abs(np.log2(ok[f"{prefix}ratio"] / expected))
    found |= {
        "within 0.25": (error <= RIGHT).sum(),
        "spread": error.median(),
        "gross": (error > GROSS).mean(),
    }
    if "ratio_low" in ok:
        is_held = (ok[f"{prefix}ratio_low"] <= expected) & (expected <= ok[f"{prefix}ratio_high"])
        found["coverage"] = is_held.mean()
    return found


def _ratios(ions: pd.DataFrame) -> dict[str, str]:
    """The name of each ratio in a table, and the prefix of its columns."""
    return {"heavy": ""} | ({"medium": "medium_"} if "medium_ratio" in ions else {})


def with_identifications(name: str) -> list[dict[str, object]]:
    """`right` is the share of the identified ions that is `ok` and within 0.25 log2."""
    ions, truth, rows = quantified(name, ids=True), truth_of(name), []
    if truth is not None:
        truth = truth[truth.protein.notna()]
    listed = len(truth) if truth is not None else (ions.status != "not_found").sum()
    for ratio, prefix in _ratios(ions).items():
        found = figures(ions, truth, prefix)
        kept = {key: found.get(key, np.nan) for key in ("ok", "median", "gross", "coverage")}
        rows.append(
            {"run": name, "ratio": ratio, "ions": listed, "right": found["within 0.25"] / listed} | kept
        )
    return rows


def beside_multiplex(name: str, scratch: Path, rounds: int) -> list[dict[str, object]]:
    """`spread` is the median error in log2. All of Multiplex's pairs count as `ok`."""
    run, labels, table = REFERENCE / name / "run.mzML.gz", RUNS[name], scratch / "pairs.tsv"
    jobs = {
        "Multiplex": partial(measure, "-m", "benchmarks.peers.multiplex", run, table, labels.multiplex),
        "o18jax": partial(command, "quantify", run, "--label", labels.ours, "--write", "tsv", "-o", scratch),
    }
    usages, truth = in_turns(jobs, rounds), truth_of(name)
    tables = {"Multiplex": table, "o18jax": scratch / "ions.tsv"}
    return [
        {"run": name, "ratio": ratio, "tool": tool, "seconds": usages[tool].seconds}
        | figures(ions, truth, prefix)
        for tool, ions in ((tool, pd.read_csv(path, sep="\t")) for tool, path in tables.items())
        for ratio, prefix in _ratios(ions).items()
    ]


def main(rounds: str = "3", *names: str) -> None:
    present = [name for name in names or RUNS if (REFERENCE / name).is_dir()]
    if not present:
        print("The reference data is absent: set O18JAX_TEST_DATA.")
        return
    listed = [name for name in present if (REFERENCE / name / "ids.tsv").exists()]
    show("With identifications", [row for name in listed for row in with_identifications(name)])
    rows = []
    for name in present:
        with tempfile.TemporaryDirectory() as scratch:
            rows += beside_multiplex(name, Path(scratch), int(rounds))
    show("By discovery", rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
