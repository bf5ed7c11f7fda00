"""Numbers as people write them: decimal points or commas, and marks between thousands."""

import re
import unicodedata
from math import nan
from typing import Literal

import numpy as np

from identification.dataset import Array

Decimal = Literal["point", "comma"]
SPACES = " '\u00a0\u202f\u2009\u2019"


def _form(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{thousands}{SPACES}]\d{{3}})+"
    return re.compile(
        rf"[+\-\u2212]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+\-\u2212]?\d+)?", re.ASCII
    )


FORMS: dict[Decimal, re.Pattern[str]] = {"point": _form(".", ","), "comma": _form(",", ".")}
PLAIN: dict[Decimal, dict[int, str | None]] = {
    "point": str.maketrans({"\u2212": "-", **dict.fromkeys("," + SPACES)}),
    "comma": str.maketrans({"\u2212": "-", ",": ".", **dict.fromkeys("." + SPACES)}),
}
CHUNK = 200  # cells
STATES = {"true": 1.0, "false": 0.0}


def is_number(cell: str) -> bool:
    return any(form.fullmatch(cell) for form in FORMS.values())


def evidence(cells: list[str]) -> dict[Decimal | None, int]:
    """The first cell that can only have a decimal point, or only a comma, and under None the first like 1,234."""
    found: dict[Decimal | None, int] = {}
    point, comma = FORMS["point"].fullmatch, FORMS["comma"].fullmatch
    has_commas = "," in "".join(cells)
    for index, cell in enumerate(cells):
        if found and not has_commas:
            break
        if "," in cell or ("." in cell and "point" not in found):
            as_point, as_comma = point(cell), comma(cell)
            if bool(as_point) != bool(as_comma):
                found.setdefault("point" if as_point else "comma", index)
            elif as_point and "," in cell:
                found.setdefault(None, index)
    return found


def parse(cells: list[str], decimal: Decimal) -> Array:
    """NaN for a cell that is no finite number."""
    form, plain = FORMS[decimal].fullmatch, PLAIN[decimal]

    def any_form(cell: str) -> float:
        cell = cell if cell.isascii() else unicodedata.normalize("NFKC", cell)  # full-width digits
        return float(cell.translate(plain)) if form(cell) else STATES.get(cell.lower(), nan)

    values = np.empty(len(cells))
    for start in range(0, len(cells), CHUNK):
        part = cells[start : start + CHUNK]
        try:
            if decimal == "comma" or "_" in "".join(part):
                raise ValueError
            values[start : start + CHUNK] = list(map(float, part))  # most files need no more, and it is quick
        except ValueError:
            values[start : start + CHUNK] = list(map(any_form, part))
    return np.where(np.isinf(values), nan, values)
