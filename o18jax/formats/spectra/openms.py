"""Hands a file's spectra to a consumer through pyopenms, of any version from 3.3."""

import os
import re
import shutil
import sys
import tempfile
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from operator import attrgetter
from pathlib import Path
from typing import IO, Any, TypeVar

from o18jax.data.errors import InputError
from o18jax.formats.spectra.guard import CONVERT, check_xml

Consumer = TypeVar("Consumer")
_LOGGED_CAUSE = re.compile(r"While loading '.*?': (.+)")
_CPP_PLACE = re.compile(r"(?:- due to that error of type [\w ]+)?\s*(?:in: )?\S+\.(?:cpp|h)[@(].*")
_LONGEST_CAUSE = 300


def enum_name(value: Any, kind: str) -> str:
    """Older versions give a member's number. `kind` is where they keep the names."""
    return str(value.name) if hasattr(value, "name") else _members(kind).get(value, "")


@cache
def _members(kind: str) -> dict[int, str]:
    import pyopenms

    return {value: name for name, value in vars(attrgetter(kind)(pyopenms)).items() if name.isupper()}


def consumed(path: Path, kind: str, new_consumer: Callable[[], Consumer]) -> Consumer:
    """An mzML that OpenMS cannot read is tried again as a copy in its commonest encodings."""
    if kind == "raw":
        _from_thermo(path, consumer := new_consumer())
        return consumer
    cause, unusual = "", check_xml(path)
    if not unusual and not (cause := _transform(path, kind, consumer := new_consumer())):
        return consumer
    if kind == "mzML":
        from o18jax.formats.spectra.transcode import transcode

        with tempfile.TemporaryDirectory(prefix="o18jax-") as folder:
            transcode(path, copy := Path(folder, "run.mzML"))
            if not (cause := _transform(copy, kind, consumer := new_consumer())):
                return consumer
    raise InputError(f"{path}: the {kind} is damaged ({cause}). Copy or convert it again.")


def _transform(path: Path, kind: str, consumer: Any) -> str:
    """Gives the cause of a failure, or nothing."""
    import pyopenms

    file = pyopenms.MzMLFile() if kind == "mzML" else pyopenms.MzXMLFile()
    # Before 3.6, the counting pass can be skipped only by keeping every spectrum.
    skip_counting = [True] * hasattr(pyopenms, "ThermoRawFile")
    with _logged() as log:
        try:
            file.transform(str(path) if skip_counting else os.fsencode(path), consumer, *skip_counting)
        except RuntimeError as error:
            log.seek(0)
            causes = _LOGGED_CAUSE.findall(log.read()[-10_000:].decode(errors="replace"))
            return _plain(causes[-1] if causes else str(error), path) or "OpenMS gives no cause"
    return ""


@contextmanager
def _logged() -> Iterator[IO[bytes]]:
    """OpenMS writes the cause of some errors only to the standard error."""
    with tempfile.TemporaryFile() as log:
        own = os.dup(2)
        os.dup2(log.fileno(), 2)
        try:
            yield log
        finally:
            os.dup2(own, 2)
            os.close(own)


def _plain(message: str, path: Path) -> str:
    message = re.sub(r"While loading '.*?': |\x1b\[\d+m", "", message).split(f" in: {path}")[0]
    return textwrap.shorten(_CPP_PLACE.sub("", message).replace(str(path), ""), _LONGEST_CAUSE).rstrip(".!' ")


def _from_thermo(path: Path, consumer: Any) -> None:
    """With Thermo's own centroids, as converters write them. Its reader cannot stream."""
    import pyopenms

    if not hasattr(pyopenms, "ThermoRawFile"):
        raise InputError(
            f"{path}: Thermo files need pyopenms 3.6, and this is {pyopenms.__version__}. {CONVERT}"
        )
    if root := dotnet_root():
        os.environ["DOTNET_ROOT"] = str(root)
    file, experiment = pyopenms.ThermoRawFile(), pyopenms.MSExperiment()
    options = file.getOptions()
    options.centroid = True
    options.checksum = options.instrument_methods = options.preserve_trailers = False
    file.setOptions(options)
    try:
        file.load(str(path), experiment)
    except RuntimeError as error:
        if re.search(r"hostfxr|\.NET", str(error)):
            raise InputError(
                f"{path}: Thermo's reader needs the .NET 8 runtime. Install it, for example with "
                "`conda install -c conda-forge dotnet-runtime=8`, and point DOTNET_ROOT to its folder "
                f"lib/dotnet. {CONVERT}"
            ) from None
        raise InputError(
            f"{path}: Thermo's reader cannot open it ({_plain(str(error), path)}). Copy the file again."
        ) from None
    consumer.setExperimentalSettings(experiment)
    for spectrum in experiment:
        consumer.consumeSpectrum(spectrum)


def dotnet_root() -> Path | None:
    """Where the user says, in this Python's or conda's environment, or beside the program `dotnet`."""
    prefixes = filter(None, (sys.prefix, os.environ.get("CONDA_PREFIX")))
    places = (
        [Path(given)]
        if (given := os.environ.get("DOTNET_ROOT"))
        else [Path(p, "lib/dotnet") for p in prefixes]
    )
    if not given and (program := shutil.which("dotnet")):
        places.append(Path(program).resolve().parent)
    return next((place for place in places if (place / "host").is_dir()), None)
