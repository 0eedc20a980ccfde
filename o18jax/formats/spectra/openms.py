"""Hands a file's spectra to a consumer through pyopenms, of any version from 3.3."""

import os
import re
import tempfile
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from operator import attrgetter
from pathlib import Path
from typing import IO, Any, Protocol, TypeVar

import pyopenms

from o18jax.data.errors import InputError
from o18jax.formats.spectra.dotnet import dotnet_root
from o18jax.formats.spectra.guard import CONVERT, check_xml
from o18jax.formats.spectra.transcode import transcode

AnyConsumer = TypeVar("AnyConsumer", bound="Consumer")
_LOGGED_CAUSE = re.compile(r"While loading '.*?': (.+)")
_CPP_PLACE = re.compile(r"(?:- due to that error of type [\w ]+)?\s*(?:in: )?\S+\.(?:cpp|h)[@(].*")
_LONGEST_CAUSE = 300


class Consumer(Protocol):
    def take_settings(self, settings: Any) -> None: ...
    def take_spectrum(self, spectrum: Any) -> None: ...


class _Relay:
    """Passes pyopenms's calls on to a consumer, and keeps the consumer's first exception for the caller.

    Raised through OpenMS, that exception could not be told from an error of the parser.
    """

    def __init__(self, consumer: Consumer) -> None:
        self._consumer = consumer
        self.failure: Exception | None = None
        self.setExpectedSize = self.consumeChromatogram = lambda *_: None

    def setExperimentalSettings(self, settings: Any) -> None:  # noqa: N802
        self._call(self._consumer.take_settings, settings)

    def consumeSpectrum(self, spectrum: Any) -> None:  # noqa: N802
        self._call(self._consumer.take_spectrum, spectrum)

    def _call(self, method: Callable[[Any], None], argument: Any) -> None:
        try:
            if self.failure is None:
                method(argument)
        except Exception as error:
            self.failure = error


class _ParseError(Exception):
    """OpenMS cannot read a file. The message is the cause."""


def enum_name(value: Any, kind: str) -> str:
    """The name of a member of the pyopenms enum called `kind`. Older versions give only its number."""
    return str(value.name) if hasattr(value, "name") else _members(kind).get(value, "")


@cache
def _members(kind: str) -> dict[int, str]:
    return {value: name for name, value in vars(attrgetter(kind)(pyopenms)).items() if name.isupper()}


def consumed(path: Path, kind: str, new_consumer: Callable[[], AnyConsumer]) -> AnyConsumer:
    """A consumer that has taken all of a file. An mzML that OpenMS cannot read is transcoded first."""
    if kind == "raw":
        _from_thermo(path, consumer := new_consumer())
        return consumer
    needs_transcoding = check_xml(path)
    try:
        if kind == "mzXML":
            if needs_transcoding:
                raise _ParseError("it holds terms of mzML")
            return _parsed(path, pyopenms.MzXMLFile(), new_consumer())
        if not needs_transcoding:
            with suppress(_ParseError):
                return _parsed(path, pyopenms.MzMLFile(), new_consumer())
        with tempfile.TemporaryDirectory(prefix="o18jax-") as folder:
            transcode(path, copy := Path(folder, "run.mzML"))
            return _parsed(copy, pyopenms.MzMLFile(), new_consumer())
    except _ParseError as cause:
        raise InputError(f"{path}: the {kind} is damaged ({cause}). Copy or convert it again.") from None


def _parsed(path: Path, parser: Any, consumer: AnyConsumer) -> AnyConsumer:
    """Streams a file through one of OpenMS's parsers into the consumer, and returns the consumer."""
    # Before 3.6, the counting pass can be skipped only by keeping every spectrum.
    skip_counting, relay = [True] * hasattr(pyopenms, "ThermoRawFile"), _Relay(consumer)
    with _logged() as log:
        try:
            parser.transform(str(path) if skip_counting else os.fsencode(path), relay, *skip_counting)
        except RuntimeError as error:
            log.seek(0)
            causes = _LOGGED_CAUSE.findall(log.read()[-10_000:].decode(errors="replace"))
            cause = _plain(causes[-1] if causes else str(error), path)
            raise _ParseError(cause or "OpenMS gives no cause") from None
    if relay.failure:
        raise relay.failure
    return consumer


@contextmanager
def _logged() -> Iterator[IO[bytes]]:
    """Captures the standard error in a file, since OpenMS writes the cause of some errors only there."""
    with tempfile.TemporaryFile() as log:
        own = os.dup(2)
        os.dup2(log.fileno(), 2)
        try:
            yield log
        finally:
            os.dup2(own, 2)
            os.close(own)


def _plain(message: str, path: Path) -> str:
    """An OpenMS message, shortened and without paths, colours and places in C++ source."""
    message = re.sub(r"While loading '.*?': |\x1b\[\d+m", "", message).split(f" in: {path}")[0]
    return textwrap.shorten(_CPP_PLACE.sub("", message).replace(str(path), ""), _LONGEST_CAUSE).rstrip(".!' ")


def _from_thermo(path: Path, consumer: Consumer) -> None:
    """Hands over Thermo's own centroids, as converters do. Thermo's reader loads the whole file at once."""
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
    consumer.take_settings(experiment)
    for spectrum in experiment:
        consumer.take_spectrum(spectrum)
