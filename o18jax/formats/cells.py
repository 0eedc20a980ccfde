"""Text from a user's input, made safe as one cell of a text file.

A spreadsheet takes a cell that starts with `=`, `@`, `+` or `-` for a formula, unless a `'` stands before it.
"""

import re

_BREAKS = str.maketrans("\t\r\n\0", "    ")
_FORMULA = re.compile(r"\s*(?:[=@]|[+-](?![\d.]*$))")
# In some locales a spreadsheet also starts a cell after `;` or `,`.
_INNER_FORMULA = re.compile(r'(?<=[;,])(?=["\s]*(?:=|[@+-][^;,]*(?:\w\(|\|.*!)))')
_REMARK = re.compile(r"\((?:I{1,3}|IV|VI?)\)| \((?![^()]*\b[A-Za-z]{1,3}\d)[\w .%/-]+\)")  # (III), (2 h)
_SIGNED_NAME = re.compile(r"\s*[+-][\w .,;%/°+-]*")
_ARITHMETIC = re.compile(r"[\W\d]*\d\W*")


def for_spreadsheets(text: str) -> str:
    """The text on one line, with a `'` before anything that a spreadsheet would take for a formula."""
    text = _one_cell(text)
    return "'" + text if _FORMULA.match(text) else text


def for_programs(text: str) -> str:
    """The text on one line, with a `'` only before a real formula.

    A name such as `+Fe` stays as it is: a spreadsheet may show an error for it, but has nothing to run.
    """
    text = _one_cell(text)
    bare = _REMARK.sub("", text)
    is_name = _SIGNED_NAME.fullmatch(bare) and not _ARITHMETIC.fullmatch(bare)
    return "'" + text if _FORMULA.match(text) and not is_name else text


def _one_cell(text: str) -> str:
    return _INNER_FORMULA.sub("'", text.translate(_BREAKS))
