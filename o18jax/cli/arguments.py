"""The paths and lists that several commands take."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Runs = Annotated[
    list[Path], Argument(metavar="RUN...", help="mzML, mzXML or Thermo .raw; for spots also two-column text.")
]
Ids = Annotated[
    list[Path] | None,
    Option(
        metavar="FILE",
        help="A search result or a plain list. Repeat it for one list per run, or for several lists for all "
        "runs. Without it, the ions are discovered.",
    ),
]
Cores = Annotated[
    int | None,
    Option(
        "--threads", metavar="N", help="Use at most N cores. Default: those that the system allows, up to 8."
    ),
]
Force = Annotated[
    bool,
    Option(
        "--force/--no-force",
        show_default=False,
        help="Replace files in the way that o18jax did not write, but never an input.",
    ),
]
Output = Annotated[Path, Option("-o", "--output", metavar="DIR", help="The folder to write to.")]
MzTab = Annotated[bool, Option("--mztab/--no-mztab", show_default=False, help="Also write results.mzTab.")]
Write = Annotated[
    str | None,
    Option(
        metavar="LIST",
        help="From h5,tsv,parquet,mztab,sdrf,report. Default: h5,tsv,report. h5 is always written.",
    ),
]
Results = Annotated[Path, Argument(metavar="DIR", help="A folder of results.")]
