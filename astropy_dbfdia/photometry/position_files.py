"""Read lists of positions, as programs, spreadsheets and people save them."""

import codecs
import csv
import gzip
import io
import os
import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy import units as u
from astropy.coordinates import Angle, SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, Table

from .._errors import DIAError, DIAWarning
from ..images.reading import require_complete, require_few_axes
from .positions import PIXEL_COLUMNS, SKY_COLUMNS

# Room for millions of positions, after any decompression.
MAX_BYTES = 256 * 2**20
# The comma comes late because it may be a decimal mark; a space stands for any blanks.
SEPARATORS = ";\t|, "
ID_COLUMNS = ("id", "name")
MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--"}
# Spellings that Astropy does not know. Sexagesimal values show their own unit.
UNITS = {
    **dict.fromkeys(("px", "pixels"), u.pix),
    **dict.fromkeys(("°", "d", "degrees"), u.deg),
    **dict.fromkeys(("h", "hr", "hour", "hours"), u.hourangle),
    **dict.fromkeys(("", "j2000", "icrs", "hms", "dms", "h:m:s", "d:m:s")),
    **dict.fromkeys(("hh:mm:ss", "dd:mm:ss")),
}
# UTF-32's mark begins with UTF-16's, so it is tried first.
MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}

_PLAIN = {0x2212: "-", 0x2013: "-", 0xA0: " ", 0: None, 0x1A: None, 0xFEFF: None}
# A spreadsheet quotes a cell that holds a line break.
_QUOTED_CELL = re.compile(r"""(?<![^,;\t|\n])"(?:[^"]|"")*+"(?![^,;\t|\n])""")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_SEXAGESIMAL = re.compile(r"[-+]?\d+\s*[:hd°\s]\s*\d.*")
_SPACED_ANGLES = re.compile(
    r"(?<!\S)(\d\d?) +(\d\d?) +([\d.]+) +([-+]?\d\d?) +(\d\d?) +([\d.]+)"
)
_LABEL = re.compile(r"(.*?)(?:\s*[(\[](.*)[)\]]|[ _](deg|pix|px|pixels?|hms|dms))?", re.DOTALL)
# Above columns without names, these words suggest that they are not plain x and y.
_DOUBTFUL = re.compile(
    r"(?<![a-z])(ra|dec?|alpha|delta|g?lon|g?lat|deg|degrees|j2000|rows?|[xy](win)?_image"
    r"|y\W+x)(?![a-z])",
    re.IGNORECASE,
)


class _Line(NamedTuple):
    number: int
    text: str
    comment: bool


def read_positions(path: str | os.PathLike[str], *, one_based: bool = False) -> Table:
    """Read a file of positions for `psf_photometry`.

    Parameters
    ----------
    path : str or path
        An ECSV or FITS table, or text with columns separated by commas, semicolons,
        tabs, bars or spaces. It needs ``x`` and ``y``, photutils' names for them, or
        ``ra`` and ``dec``. Two columns of numbers without names are x and y.
    one_based : bool, optional
        Whether the file counts pixels from 1, as DS9 does.

    Returns
    -------
    Table
        ``x`` and ``y`` counted from 0, ``ra`` and ``dec`` in degrees, or the file's
        `~astropy.coordinates.SkyCoord`; and ``id`` if the file has ids or names.

    Raises
    ------
    DIAError
        If the file cannot be read, or could be read in more than one way.
    """
    try:
        with Path(path).expanduser().open("rb") as stream:
            content = _limited(stream)
        table = _positions(*_read(content))
        if one_based:
            _count_from_zero(table)
    except (OSError, RuntimeError) as error:  # the second is for an unknown ~user
        cause = getattr(error, "strerror", None) or error
        raise DIAError(f"{path} cannot be read ({cause}); check the name") from error
    except DIAError as error:
        raise DIAError(f"{path}: {error}") from error
    return table


def _count_from_zero(table: Table) -> None:
    if "x" not in table.colnames:
        raise DIAError("it holds sky positions, which have no first pixel; omit --one-based")
    if table.meta["from_zero"]:
        raise DIAError("it says that its pixels count from 0; omit --one-based")
    table["x"] -= 1
    table["y"] -= 1


def _limited(stream: io.BufferedIOBase) -> bytes:
    content = bytearray()
    while block := stream.read(2**20):
        content += block
        if len(content) > MAX_BYTES:
            raise DIAError(
                f"it is too large for a list (the limit is {MAX_BYTES >> 20} MiB); "
                "check that it is the right file, or keep only the ids and coordinates"
            )
    return bytes(content)


def _fits_table(content: bytes) -> Table:
    stream = io.BytesIO(content)
    require_few_axes(stream, "it")
    with warnings.catch_warnings(action="ignore"), fits.open(stream) as hdus:
        require_complete(hdus, "it")
        tables = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
        if not tables:
            raise DIAError("it cannot be read as a table (this FITS file has none); give one")
        return Table.read(tables[0], unit_parse_strict="silent")


def _read(content: bytes) -> tuple[Table, list[str]]:
    """Return the file's table, and what to call each row in a message."""
    try:
        if content.startswith(b"\x1f\x8b"):
            content = _limited(gzip.GzipFile(fileobj=io.BytesIO(content)))
        if content.startswith(b"SIMPLE  ="):
            table = _fits_table(content)
        elif (text := _decoded(content)).lstrip().startswith("# %ECSV"):
            table = Table.read(text.strip().splitlines(), format="ascii.ecsv")
        else:
            return _text_table(text)
    except (DIAError, MemoryError):
        raise
    except Exception as error:  # Astropy reports damage with many kinds of exception
        raise DIAError(
            f"it cannot be read as a table ({error}); give ECSV, CSV, text or a FITS table"
        ) from error
    return table, [f"row {row + 1}" for row in range(len(table))]


def _decoded(content: bytes) -> str:
    for encoding, marks in MARKS.items():
        if content.startswith(marks):
            return content.decode(encoding)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise DIAError("it is a workbook or an archive; save the table as CSV")
    # Digits in UTF-16 are half zeros; a stray one, or padding, says nothing.
    if content.strip(b"\0").count(0) > len(content.strip(b"\0")) / 4:
        big = content[::2].count(0) > content[1::2].count(0)
        return content.decode("utf-16-be" if big else "utf-16-le")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Digits are the same in every code page, so a wrong guess can only misspell a name.
        warnings.warn(
            "the positions are not in UTF-8 and were read as Latin-1; if names look wrong, "
            "save the file as UTF-8",
            DIAWarning,
            stacklevel=4,
        )
        return content.decode("cp1252", errors="replace")


def _text_table(text: str) -> tuple[Table, list[str]]:
    text = text.translate(_PLAIN)
    lines = [
        _Line(number, line.lstrip("# \t") if comment else line, comment)
        for number, line in enumerate(_rows(text), 1)
        # Blank rows and rules hold nothing else, nor does Excel's note of its separator.
        if not re.fullmatch(r"""[-=+#\s,;|"]*|sep=.|```\w*""", line)
        for comment in [re.match(r"\s*#(?!N/A)", line) is not None]
    ]
    names, rows = _header(lines) or _no_header(lines)
    separator = _separator(rows[0].text, names) if rows else None
    cells, places = [], []
    for line in rows:
        fields = _fields(line.text, separator or ",", names)
        if fields is None:
            raise DIAError(
                f"line {line.number} ({line.text.strip()[:60]!r}) does not have the "
                f"{len(names)} columns {', '.join(names)}; mend it, or start it with #"
            )
        if fields != names:
            cells.append(fields)
            places.append(f"line {line.number}")
    # The order of the columns is kept, and a repeated name is noticed later.
    table = Table(list(np.array(cells, str).reshape(-1, len(names)).T))
    table.meta.update(labels=names, separator=separator)
    return table, places


def _rows(text: str) -> list[str]:
    """Return the lines; a row that spans several takes the first, and leaves the rest empty."""
    text = re.sub(r"\r\n?", "\n", text)
    joined = _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", "\r"), text)
    rows = []
    for row in joined.split("\n"):
        rows += [row.replace("\r", " "), *[""] * row.count("\r")]
    return rows


def _split(text: str, separator: str) -> list[str]:
    text = re.sub(r"\s#\s[^\"]*$", "", text)
    if separator == " ":
        text = re.sub(r"\s+(?=[(\[])", "", " ".join(text.split()))
    row = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    return [field.strip() for field in row]


def _fields(text: str, separator: str, names: list[str]) -> list[str] | None:
    """Return a row's cells, if there is one for each name."""
    fields = _split(text, separator)
    if separator == " " and len(fields) == len(names) + 4 and _pair(names, SKY_COLUMNS):
        fields = _split(_SPACED_ANGLES.sub(r"\1:\2:\3 \4:\5:\6", text, count=1), separator)
    # Spreadsheets leave empty cells at the ends of rows.
    if len(fields) < len(names) or any(fields[len(names) :]):
        return None
    return fields[: len(names)]


def _separator(text: str, names: list[str]) -> str | None:
    return next((mark for mark in SEPARATORS if _fields(text, mark, names)), None)


def _names(line: _Line) -> list[str]:
    """Return the line's column names, if they include a pair of coordinates."""
    for separator in SEPARATORS:
        names = _split(line.text, separator)
        if _pair(names, PIXEL_COLUMNS + SKY_COLUMNS):
            while not names[-1]:
                names.pop()
            return names
    return []


def _header(lines: list[_Line]) -> tuple[list[str], list[_Line]] | None:
    """Return the column names and the rows below them, if the file names its columns."""
    plain = [line for line in lines if not line.comment]
    for index, line in enumerate(plain):
        # A title may mention x and y too, but the real names then follow.
        if (names := _names(line)) and not any(map(_names, plain[index + 1 : index + 2])):
            return names, plain[index + 1 :]
        if _is_position(line):
            break
    for line in reversed(lines[: lines.index(plain[0])] if plain else lines):
        if (names := _names(line)) and (not plain or _separator(plain[0].text, names)):
            return names, plain
    return None


def _is_position(line: _Line) -> list[str]:
    """Return the names that suit a line of two coordinates alone, or none."""
    for separator in SEPARATORS:
        for names, pattern in ((["x", "y"], _NUMBER), (["ra", "dec"], _SEXAGESIMAL)):
            fields = _fields(line.text, separator, names)
            if fields and all(map(pattern.fullmatch, fields)):
                return names
    return []


def _no_header(lines: list[_Line]) -> tuple[list[str], list[_Line]]:
    if not lines:
        raise DIAError("it is empty; give one position on each line")
    advice = "put a line above them that names the columns, with x and y or ra and dec"
    first = next((line for line in lines if not line.comment and _is_position(line)), None)
    if first is None:
        raise DIAError(f"no positions were found from {lines[0].text[:60]!r} on; {advice}")
    names, start = _is_position(first), lines.index(first)
    separator = _separator(first.text, names) or ","
    for line in lines[:start]:
        # A title is harmless, but this might be a mistyped row or other columns' names.
        unclear = not line.comment and (
            _NUMBER.match(line.text.strip())
            or all(_fields(line.text, separator, names) or [""])
        )
        if unclear or (names[0] == "x" and _DOUBTFUL.search(line.text)):
            raise DIAError(
                f"line {line.number} ({line.text.strip()[:60]!r}) leaves it unclear what "
                f"the numbers are; {advice}"
            )
    rows = [line for line in lines[start:] if not line.comment]
    if names[0] == "x" and all(len(re.findall(r"[.,]\d{5}", row.text)) == 2 for row in rows):
        x, y = (float(v.replace(",", ".")) for v in _split(first.text, separator)[:2])
        if 0 <= x <= 360 and abs(y) <= 90:
            warnings.warn(
                "the positions have no column names and are taken as x and y; if they are "
                "degrees, put the line 'ra dec' above them",
                DIAWarning,
                stacklevel=5,
            )
    return names, rows


def _label(name: str) -> tuple[str, str]:
    """Split a heading such as ``RA (deg)`` into its name and unit, in lower case."""
    match = _LABEL.fullmatch(name.strip().lower())
    assert match is not None
    return re.sub(r"[ -]", "_", match[1].replace(".", "")), match[2] or match[3] or ""


def _pair(names: Sequence[str], pairs: Iterable[tuple[str, str]]) -> list[int]:
    """Return the indices of the first of the pairs that is among the names."""
    plain = [_label(name)[0] for name in names]
    pair = next((pair for pair in pairs if set(pair) <= set(plain)), ())
    if any(plain.count(name) > 1 for name in pair):
        raise DIAError(f"it has several columns of {' and '.join(pair)}; keep one of each")
    return [plain.index(name) for name in pair]


def _positions(table: Table, places: list[str]) -> Table:
    """Return only the ids and the coordinates, under plain names."""
    labels = table.meta.get("labels") if "separator" in table.meta else None
    labels, columns = labels or table.colnames, list(table.itercols())
    result = Table(
        meta={"from_zero": table.meta.get("pixorig", table.meta.get("PIXORIG")) == 0}
    )
    plain = [_label(label)[0] for label in labels]
    if ids := [columns[plain.index(name)] for name in ID_COLUMNS if name in plain]:
        result["id"] = _ids(ids[0])

    pixels = _pair(labels, PIXEL_COLUMNS)
    if not pixels and (sky := [c for c in columns if isinstance(c, SkyCoord)]):
        result["sky"] = sky[0]
        return result
    pair = pixels or _pair(labels, SKY_COLUMNS)
    if not pair:
        raise DIAError(f"its columns are {', '.join(labels)}; it needs x and y, or ra and dec")
    cells = [_cells(columns[index]) for index in pair]
    if table.meta.get("separator") != ";":
        _check_commas([cell for column in cells for cell in column])
    for name, index, texts in zip(
        ("x", "y") if pixels else ("ra", "dec"), pair, cells, strict=True
    ):
        unit = _unit(name, str(columns[index].unit or _label(labels[index])[1]))
        values = np.array(
            [_value(name, t, unit, p) for t, p in zip(texts, places, strict=True)]
        )
        result[name] = MaskedColumn(
            values, mask=np.isnan(values), unit=None if pixels else u.deg
        )
    return result


def _cells(column: Table.Column) -> list[str]:
    if column.ndim != 1:
        raise DIAError(f"its column {column.info.name} holds arrays; give one value a row")
    values = np.ma.array(np.asarray(column), mask=getattr(column, "mask", False)).tolist()
    texts = (v.decode("latin-1") if isinstance(v, bytes) else v for v in values)
    return ["" if text is None else str(text).strip() for text in texts]


def _ids(column: Table.Column) -> np.ndarray:
    """Return whole numbers if that loses nothing, such as leading zeros; otherwise text."""
    cells = _cells(column)
    whole = all(re.fullmatch(r"0|-?[1-9]\d{0,18}", c) and abs(int(c)) < 2**63 for c in cells)
    return np.array(cells, str).astype(np.int64 if whole else str)


def _check_commas(cells: list[str]) -> None:
    commas = [cell for cell in cells if "," in cell]
    if commas and all(map(_THOUSANDS.fullmatch, commas)):
        raise DIAError(
            f"the comma in {commas[0]} may mark decimals or thousands; "
            "write decimal points, and no separator of thousands"
        )


def _unit(name: str, text: str) -> u.UnitBase | None:
    """Return the unit that a column states, if it suits the coordinate."""
    text = text.strip().lower()
    unit = UNITS[text] if text in UNITS else u.Unit(text, parse_strict="silent")
    expected = u.pix if name in ("x", "y") else u.deg
    if unit is not None and not unit.is_equivalent(expected):
        raise DIAError(f"its column {name} is in {text!r}; convert it to {expected}")
    return unit


def _value(name: str, text: str, unit: u.UnitBase | None, place: str) -> float:
    """Return pixels or degrees. Sexagesimal right ascension is in hours unless it says not."""
    if text.lower() in MISSING:
        return np.nan
    is_angle, number = name in ("ra", "dec"), text.replace(",", ".")
    try:
        if not is_angle:
            return float(number)
        if _NUMBER.fullmatch(text):
            value = (unit or u.deg).to(u.deg, float(number))
        else:
            with warnings.catch_warnings(action="ignore"):  # 60 seconds, from rounding
                value = Angle(number, unit or (u.hourangle if name == "ra" else u.deg)).deg
        if abs(value) <= (360 if name == "ra" else 90):
            return float(value)
    except (ValueError, u.UnitsError):
        pass
    example = "degrees, or text such as 12:34:56.7" if is_angle else "a number of pixels"
    raise DIAError(f"{place} has {text!r} for {name}; give {example}")
