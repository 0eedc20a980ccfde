"""Time and memory from 20 to 200 runs, and from 100,000 to 1,000,000 clusters in one file."""

import tempfile
from itertools import product
from pathlib import Path

import o18jax
from benchmarks.harness import command, measure, outside_kernels, show
from benchmarks.samples import eluting_heights

_FITS = ("--model bilinear", "--model bilinear --write h5", "--model robust")
_READ = """import sys, h5py
def read(_, item):
    if isinstance(item, h5py.Dataset):
        item[()]
h5py.File(sys.argv[1]).visititems(read)
"""


def cohorts(folder: Path) -> list[dict[str, object]]:
    """The count of files in the compile cache shows whether later runs compile anything."""
    holes = ("--bend", 5, "--missed", 0.5, "--absent", 0.15)
    command("simulate", "--cohort", 200, "--ions", 400, "--minutes", 2, *holes, "-o", folder)
    lines, rows = (folder / "sheet.tsv").read_text().splitlines(keepends=True), []
    cache = {"JAX_COMPILATION_CACHE_DIR": str(folder / "cache")}
    for runs, matching in product((2, 20, 200), ((), ("--match-between-runs",))):
        (folder / "some.tsv").write_text("".join(lines[: runs + 1]))
        flags = (
            "--compare",
            "treated/control",
            "--workers",
            2,
            *matching,
            "-o",
            folder / f"{runs}-{len(matching)}",
        )
        usage = command("cohort", folder / "some.tsv", *flags, environment=cache)
        rows.append(
            {"runs": runs, "matched": bool(matching)}
            | usage._asdict()
            | {"compiled so far": len(list((folder / "cache").iterdir()))}
        )
    return rows


def files(folder: Path) -> list[dict[str, object]]:
    rows, path = [], folder / "clusters.h5"
    for count in (100_000, 1_000_000):
        parts = (eluting_heights(10_000, 12, 10, seed) for seed in range(count // 10_000))
        o18jax.write_clusters((o18jax.Clusters.from_dense(h, mass=mass) for h, mass, _ in parts), path)
        reading = measure("-c", _READ, path).seconds
        for flags in _FITS:
            arguments = ("fit", path, *flags.split(), "-o", folder / "fit")
            if count < 1_000_000:
                command(*arguments)  # compiles
            outside, usage = outside_kernels(*arguments), command(*arguments)
            rows.append(
                {"clusters": count, "flags": flags}
                | usage._asdict()
                | {"of h5py's read": usage.seconds / reading, "outside kernels": outside}
            )
    return rows


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        show("A cohort of small runs, with two workers (the first rows compile)", cohorts(Path(name)))
        show("One file", files(Path(name)))
