"""What a job tells its user beside the results."""

from enum import StrEnum
from typing import NamedTuple, Self

_WARNING_PREFIX = "Warning: "


class Severity(StrEnum):
    INFO = "info"  # what was dropped, inferred or learnt
    WARNING = "warning"  # something that may make the results wrong


class Note(NamedTuple):
    """One remark. `str(note)` is its line in a summary, and the form in which it is stored."""

    text: str
    severity: Severity = Severity.INFO

    @classmethod
    def warning(cls, text: str) -> Self:
        return cls(text, Severity.WARNING)

    @classmethod
    def from_line(cls, line: str) -> Self:
        """The note that a stored line stands for."""
        text = line.removeprefix(_WARNING_PREFIX)
        return cls(text) if text == line else cls.warning(text)

    def about(self, source: str) -> Self:
        """This note, with the name of the file that it concerns in front."""
        is_warning = self.severity == Severity.WARNING
        return self._replace(text=f"in {source}, {self.text}" if is_warning else f"{source}: {self.text}")

    def __str__(self) -> str:
        return _WARNING_PREFIX + self.text if self.severity == Severity.WARNING else self.text
