"""A measured curve from a text file. Python's `csv` splits the rows, and this says how, or why it cannot.

No column is swapped and no row of numbers is dropped in silence. What would need a guess is refused, with the
option that settles it.
"""

import codecs
import csv
import math
import re
import unicodedata
import warnings
from collections import Counter
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

# Each is a separator and a decimal mark. The separator " " stands for any blanks.
DIALECTS = [(";", "."), (";", ","), ("\t", "."), ("\t", ","), ("|", "."), ("|", ",")]
DIALECTS += [(",", "."), (" ", "."), (" ", ","), (",", ",")]
MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32"}
MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
# A spreadsheet's error, such as #N/A or #VALUE!, before a number is a row of data, and no comment.
COMMENT = re.compile(r"\s*#(?!([A-Z][A-Z/0]*[!?]?|#+)[,;|\t][\s\"]*-?[\d.])")
# A cell such as "ca. 0.5", "<1" or "5 min".
STARTS_WITH_A_NUMBER = re.compile(r"\W*(ca?|circa|about|approx)?\W*\d", re.IGNORECASE)


def _units(sizes):
    return {name: size for names, size in sizes.items() for name in names.split()}


# In seconds, metres and fractions.
TIMES = _units(
    {
        "ms": 1e-3,
        "s sec secs second seconds sek sekunden": 1,
        "min mins minute minutes minuten": 60,
        "h hr hrs hour hours std stunden": 3600,
        "d day days tage": 86400,
        "wk week weeks": 7 * 86400,
        "y yr year years": 365.25 * 86400,
    }
)
LENGTHS = _units(
    {
        "m metre metres meter meters": 1,
        "cm": 0.01,
        "mm": 1e-3,
        "ft feet foot": 0.3048,
        "in inch inches": 0.0254,
    }
)
FRACTIONS = _units({"1 - fraction c/c0": 1, "% percent pct": 0.01})
PORE_VOLUMES = _units({"pv pore_volumes pore_volume": 1})
# No demo takes these, but a heading that holds one must not pass for one without a unit.
OTHERS = _units({"mg μg ug ng kg mg/l μg/l g/l mol/l mmol/l ppm ppb ml pa kpa bar mbar psi": 1})
OTHERS |= _units({"μs month months": 1})
KNOWN = {*TIMES, *LENGTHS, *FRACTIONS, *PORE_VOLUMES, *OTHERS}

# These say which sample or which place a column is of, as in "(batch 1)", "(n = 3)" and "at 30 m".
LABEL = re.compile(r"[(\[]([^)\],;%]*=[^)\],;%]*|[a-z]{3,}\s+#?\d+|mean|average|t)[)\]]|\bat \d\S* \w+", re.I)
# A unit with a factor, as in "(1000 s)" or "(x10^3 s)", is not the plain unit.
FACTOR = re.compile(r"[x×*]?\d")

TIME_WORD = re.compile(
    r"time|elapsed|duration|zeit|dauer|temps\b|dur[ée]e|tiempo|tempo\b|tijd|pore.?volume|^\W*(t|pv)\d?(\b|_)"
)


class Layout(NamedTuple):
    """What the user has said of a file. `columns` are two names, or numbers from 1."""

    columns: tuple[str, str] | None = None
    skip: int = 0
    decimal: str | None = None
    missing: tuple[str, ...] = ()


class Column(NamedTuple):
    heading: str
    number: int
    values: np.ndarray

    def __str__(self):
        return f"column {self.number}" + (f", {self.heading!r}" if self.heading else "")


def read_curve(path, layout=None):
    """The times and the values, in the file's own units, as the two rows of an array."""
    return np.array([column.values for column in read_columns(path, layout)])


def read_columns(path, layout=None):
    """The `Column` of the times and that of the values. Titles, comments and empty rows are passed over."""
    try:
        return _read(_decoded(Path(path).read_bytes()), layout or Layout(), path)
    except (OSError, ValueError, csv.Error) as error:
        raise SystemExit(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}") from None


def _decoded(raw):
    encoding = next((name for mark, name in MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:  # Digits are the same in all code pages, and this one has the µ of most.
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError("it is a workbook, or UTF-16 without a byte-order mark. Save it as CSV in UTF-8.")
    return text.replace("−", "-").replace("\x1a", "")


class _Table:
    """The lines of a file in one dialect. `rows` maps their numbers to their cells, without comments.

    The `numeric` rows have numbers in the two places where most rows have their first two.
    """

    def __init__(self, lines, separator, mark):
        self.lines = lines
        self.separator = separator
        self.mark = mark
        self.rows = {number: self.cells(line) for number, line in lines.items() if not COMMENT.match(line)}
        places = {
            number: tuple(place for place, cell in enumerate(cells) if self.is_number(cell))
            for number, cells in self.rows.items()
        }
        pairs = Counter(each[:2] for each in reversed(places.values()) if len(each) >= 2)
        usual = set(max(pairs, key=pairs.get, default=[None]))
        self.numeric = [number for number, each in places.items() if usual <= set(each)]
        self.other_cells = sum(len(self.rows[number]) - len(places[number]) for number in self.numeric)

    def cells(self, line):
        line = re.sub(r"\s+#\s.*", "", line)  # A comment may follow the numbers.
        if self.separator == " ":
            return [cell.strip('"') for cell in line.split()]
        cells = [
            cell.strip() for cell in next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        ]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def number(self, cell):
        """None if it is none."""
        if self.mark == "," and "." in cell:
            return None
        try:
            return float(cell.replace(self.mark, "."))
        except ValueError:
            return None

    def is_number(self, cell):
        return self.number(cell) is not None

    def quote(self, number):
        return f"line {number}, {self.lines[number].strip()!r},"


def _read(text, layout, path):
    numbered = list(enumerate(text.splitlines(), 1))[layout.skip :]
    lines = {number: line for number, line in numbered if line.strip().strip("\"',;|\t ")}
    tables = [_Table(lines, *dialect) for dialect in DIALECTS if layout.decimal in (None, dialect[1])]
    table = max(tables, key=lambda each: (len(each.numeric), -each.other_cells))
    if not table.numeric:
        raise ValueError(
            "no line starts with a number, or none holds two. It needs a column of times and one of values, "
            "as plain numbers without units, dates or separators of thousands."
        )
    header, body = _header_and_body(table)
    first, second = _chosen_columns(table, header, body, layout.columns)
    times, values = _numbers(table, body, (first, second), len(header), layout.missing, path)
    if layout.decimal is None:
        _require_no_thousands(table, [cell for n in body for cell in table.rows[n] if table.is_number(cell)])
    headings = dict(enumerate(header))
    columns = (
        Column(headings.get(first, ""), first + 1, times),
        Column(headings.get(second, ""), second + 1, values),
    )
    if layout.columns is None:
        _require_time_first(*columns)
    return columns


def _header_and_body(table):
    """The headings, and the numbers of the lines of data. Lines of text above and below these are titles."""

    def is_data(number):
        cells = table.rows[number]
        counted = [cell for cell in cells if STARTS_WITH_A_NUMBER.match(cell)]
        is_long = len(cells) > len(table.rows[table.numeric[0]]) + 1
        if table.separator == " " and is_long and not STARTS_WITH_A_NUMBER.match(" ".join(cells)):
            return False  # It is a sentence.
        return any(map(table.is_number, cells)) or (len(counted) >= 2 and len(counted) == len(cells))

    def is_heading(number):
        return len(table.rows[number]) >= 2 and not is_data(number)

    numbers = list(table.rows)
    # A line above the header is a title even if it holds a number, such as a date or a rate of pumping.
    headings = [number for number in numbers if number < table.numeric[0] and is_heading(number)]
    first = next(n for n in numbers if is_data(n) and n > max(headings, default=0))
    last = max(n for n in numbers if is_data(n))
    return _headings(table, first), [n for n in numbers if first <= n <= last]


def _headings(table, first):
    """From the line above the data, even a comment. If that holds only units, the names are above it."""
    lines = [line.strip().lstrip("#% ") for number, line in table.lines.items() if number < first][-2:]
    above = [table.cells(line) for line in lines if line]
    if table.separator == " ":  # A heading may have several words, and then something else must part them.
        width = len(table.rows[first])
        ways = r"\s*[,;]\s*", r"\s{2,}|\t", r"(?<=[)\]])\s+", r"\s+(?![(\[])"
        splits = [[re.split(way, line) for way in ways] for line in lines]
        above = [next((cells for cells in each if len(cells) == width), []) for each in splits]
    if not above or len(above[-1]) < 2:
        return []
    are_units = all(spelled(cell) in KNOWN or cell[:1] in "([" for cell in above[-1])
    if len(above) == 2 and are_units and len(above[0]) >= len(above[1]):
        units = [cell.strip("()[]") for cell in above[1]] + [""] * len(above[0])
        return [f"{name} ({unit})" if unit else name for name, unit in zip(above[0], units, strict=False)]
    return above[-1]


def _chosen_columns(table, header, body, columns):
    """The places of the times and of the values."""
    rows = [table.rows[number] for number in body]
    width = max(map(len, rows))
    if columns is not None:
        return [_place(name, header, width) for name in columns]
    numeric = [i for i in range(width) if any(i < len(cells) and table.is_number(cells[i]) for cells in rows)]
    # pandas and R write the number of each row in a first column without a heading.
    if len(numeric) > 2 and header and not header[0]:
        numeric = [place for place in numeric if place]
    longest = max(body, key=lambda number: len(table.rows[number]))
    if len(numeric) > 2 and (len(header) == 2 or len(table.rows[longest]) > min(map(len, rows)) == 2):
        raise _row_error(table, longest)
    if len(numeric) > 2:
        listed = ", ".join(repr(header[i]) if i < len(header) else str(i + 1) for i in numeric)
        raise ValueError(
            f"it has numbers in the columns {listed}. Name the time and the value with --columns."
        )
    return numeric


def _place(name, header, width):
    """That of a column, from its number, its heading, or its heading without the unit."""
    wanted = str(name).strip().casefold()
    for headings in (header, [re.split(r"[(\[]", each)[0] for each in header]):
        matches = [place for place, each in enumerate(headings) if each.strip().casefold() == wanted]
        if len(matches) == 1:
            return matches[0]
    if wanted.isdigit() and 1 <= int(wanted) <= width:
        return int(wanted) - 1
    raise ValueError(
        f"--columns names {name!r}, but the file has {width} columns, with the headings {header}."
    )


def _numbers(table, body, places, header_width, missing, path):
    found = []
    gaps = []
    for number in body:
        row = table.rows[number]
        time, value = (row[place] if place < len(row) else "" for place in places)
        has_gap = value in ("", *missing) and (table.is_number(time) or time in ("", *missing))
        # Between blanks a gap cannot be seen, and the cells after it would move to the left.
        is_short = table.separator == " " and 1 < len(row) < header_width
        if has_gap and not is_short:
            gaps.append(number)
            continue
        pair = table.number(time), table.number(value)
        if None in pair or is_short:
            raise _row_error(table, number)
        if not all(map(math.isfinite, pair)) or pair[0] < 0:
            raise ValueError(
                f"{table.quote(number)} has a negative time or lacks a value. Put # before it, or name the "
                "word for a missing value with --missing."
            )
        found.append(pair)
    if not found:
        raise ValueError("no row has both a time and a value.")
    if gaps:
        warnings.warn(
            f"{path} has no value in line {', '.join(map(str, gaps))}, which is left out.", stacklevel=4
        )
    return np.array(found).T


def _row_error(table, number):
    return ValueError(
        f"{table.quote(number)} is not a time and a value. Each row needs plain numbers, with one separator "
        "and one decimal mark throughout. Put # before the line, pass over the lines above the table with "
        "--skip, or name the word for a missing value with --missing."
    )


def _require_time_first(times, values):
    """By the headings if they tell, and else by which column is in order."""
    if _time_score(times.heading) > _time_score(values.heading):
        return
    is_second = _time_score(values.heading) > _time_score(times.heading)
    steps = np.diff(times.values)
    is_ordered = (steps >= 0).all() or (steps <= 0).all()
    if is_second or (not is_ordered and len(steps) > 3 and (np.diff(values.values) > 0).all()):
        raise ValueError(
            f"it seems to have the time in the second column ({values}). If so, give --columns "
            f"{values.number} {times.number}, and else --columns {times.number} {values.number}."
        )


def _require_no_thousands(table, cells):
    """1,234 may exceed a thousand, and so may 1.234 between semicolons, unless other numbers settle it."""
    if table.mark == "." and table.separator != ";":
        return
    marked = [cell.lstrip("+-") for cell in cells if table.mark in cell]
    if marked and all(re.fullmatch(r"[1-9]\d{0,2}.\d{3}", cell) for cell in marked):
        raise ValueError(
            f"the {table.mark!r} in {marked[0]} may be a decimal mark or may separate thousands. Give "
            f"--decimal {table.mark} for the first, or save it without separators of thousands."
        )


def _time_score(heading):
    """1 if a heading names a time or has the unit of one, −1 if it has another unit, and else 0."""
    unit = unit_in(heading)
    if TIME_WORD.search(heading.lower()) or unit in TIMES or unit in PORE_VOLUMES:
        return 1
    return -1 if unit in KNOWN - {"-", "1"} else 0


def spelled(unit):
    """As the tables of units have it."""
    unit = unicodedata.normalize("NFKC", unit).strip("()[] ").rstrip(".").lower()
    return re.sub(r"pore.?vol", "pore_vol", unit).replace("per cent", "percent")


def _known_unit(phrase):
    """The phrase, or the last word of it that is a unit, as in "days since start". None if there is none."""
    if phrase in KNOWN:
        return phrase
    words = re.split(r"[\s,;]+", phrase)
    for before, word in reversed(list(pairwise(["", *words]))):
        if word in KNOWN - {"1", "-"} and not FACTOR.match(before):
            return word
    return None


def unit_in(heading):
    """As in "time (s)", "t / s", "time_s", "time in hours" or "Minutes", or None.

    A lone letter is a symbol, such as s for the drawdown. What stands in brackets is a unit, known or not.
    """
    heading = LABEL.sub("", unicodedata.normalize("NFKC", heading))
    if bracketed := [spelled(each) for each in re.findall(r"[(\[]([^)\]]+)[)\]]", heading)]:
        return next(filter(None, map(_known_unit, bracketed)), bracketed[-1])
    if "%" in heading:
        return "%"
    text = spelled(heading)
    for whole in (text, *text.split()[-1:]):
        if whole in KNOWN and len(whole) > 1:
            return whole
    words = re.split(r"[\s_,/]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).strip())
    if len(words) > 1 and words[-1] in KNOWN - {"1", "-"}:
        return words[-1]
    return next((word.lower() for word in words if word.lower() in KNOWN and len(word) > 2), None)
