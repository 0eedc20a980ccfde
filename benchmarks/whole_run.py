"""Whole processes on a 90-minute run of 50,000 ions, 20,000 identified, beside OpenMS."""

import tempfile
from pathlib import Path

from benchmarks.harness import Usage, command, measure, show
from o18jax.simulation.mixture import Mixture
from o18jax.workflow.simulating import write_run


def best(*arguments: object) -> Usage:
    """The first of the three fills the compile cache."""
    return min(command(*arguments) for _ in range(3))


def with_fragments(source: Path, target: Path, size: float = 1e9) -> None:
    """Copies an mzML, with each spectrum repeated as MS2 until the file has about this size."""
    head, *spectra = source.read_text("latin-1").partition("</spectrumList>")[0].split("<spectrum ")
    with target.open("w", encoding="latin-1") as file:
        file.write('<?xml version="1.0" encoding="ISO-8859-1"?>\n' + head[head.index("<mzML") :])
        for spectrum in spectra:
            fragment = spectrum.replace('name="ms level" value="1"', 'name="ms level" value="2"')
            copies = round(size / source.stat().st_size) - 1
            file.write(
                "<spectrum " + spectrum + ("<spectrum " + fragment.replace('id="scan', 'id="copy')) * copies
            )
        file.write("</spectrumList></run></mzML>\n")


def study(folder: Path) -> list[dict[str, object]]:
    run, ids, output = folder / "run.mzML", ("--ids", folder / "ids.tsv"), ("-o", folder / "results")
    cold = {"JAX_COMPILATION_CACHE_DIR": str(folder / "cache")}
    usages = {
        "--help": best("--help"),
        "demo, first run": command("demo", "-o", folder / "demo", environment=cold),
    }
    write_run(folder / "tenth", Mixture(ions=5000, identified=0.4, minutes=9), seed=0)
    usages["quantify, a tenth the size"] = best(
        "quantify", folder / "tenth/run.mzML", "--ids", folder / "tenth/ids.tsv", *output
    )
    write_run(folder, Mixture(ions=50_000, identified=0.4, minutes=90), seed=0)
    usages["quantify"] = best("quantify", run, *ids, *output)
    usages["quantify without --ids"] = best("quantify", run, *output)
    with_fragments(run, folder / "fragments.mzML")
    usages["quantify, 1 GB with MS2"] = command("quantify", folder / "fragments.mzML", *ids, *output)
    usages["pyopenms load"] = min(measure("-m", "benchmarks.peers.multiplex", run) for _ in range(3))
    peer = usages["FeatureFinderMultiplex"] = measure(
        "-m", "benchmarks.peers.multiplex", run, folder / "pairs.tsv"
    )
    return [
        {"job": job} | usage._asdict() | {"of Multiplex's time": usage.seconds / peer.seconds}
        for job, usage in usages.items()
    ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        show("Whole processes", study(Path(name)))
