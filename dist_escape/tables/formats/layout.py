"""Where a delimited table starts: titles, the header and the first row of data."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from dist_escape.errors import InputError
from dist_escape.tables.cells import is_missing, is_number
from dist_escape.tables.formats.dialect import Record
from dist_escape.tables.options import ReadOptions, option
from dist_escape.tables.table import listed

MAX_TITLE_ROWS = 30
HEADER_REMEDY = "Say which with header=True or header=False (--header, --no-header)."

# Tells from a row's cells that it is certainly a header.
HeaderTest = Callable[[Sequence[str]], bool]


@dataclass(frozen=True)
class Layout:
    names: list[str]
    has_header: bool
    titles: int  # the number of rows above the table
    width: int  # cells in a usual row: more than the names, where rows end in a delimiter

    @property
    def first_record(self) -> int:
        return self.titles + self.has_header


def detect_layout(
    records: list[Record], options: ReadOptions, is_header: HeaderTest | None, name: str, spaced: bool
) -> Layout:
    """Find the header among the first rows. `spaced` says that the delimiter is a space or a tab."""
    rows = [cells for _, cells in records]
    # Reversed, so that a tie goes to the data and not to a title.
    widths = Counter(len(row) for row in reversed(rows) if len(row) > 1)
    width = widths.most_common(1)[0][0] if widths else 1
    body = [row for row in rows if len(row) == width]
    numeric = _numeric_columns(body[len(body) // 2 :][-20:])
    first_data = next((index for index, row in enumerate(rows) if _is_data(row, width, numeric)), len(rows))
    above = rows[: min(first_data, MAX_TITLE_ROWS + 1) if options.skip_rows is None else min(first_data, 1)]
    used = max(map(_used_width, body))

    header = None
    if options.header is not False:
        candidates = rows[: MAX_TITLE_ROWS + 1 if options.skip_rows is None else 1]
        header = _known_header(candidates, width, used, numeric, is_header) if is_header else None
        # Without numbers below it, nothing but its names can tell a header from data.
        if header is None and (numeric or not is_header):
            header = _likely_header(above, used, numeric, is_header is not None)
    if options.header and (header is None or options.skip_rows is not None):
        header = 0
    if header is None:
        # Only rows that cannot be damaged data pass as a title.
        titles = len(above) if options.skip_rows is None and all(map(_is_title, above)) else 0
        titles = titles if titles < len(rows) and numeric else 0
        if options.header is None and used > 2 and rows[titles][:used] == list(map(str, range(used))):
            raise InputError(
                f"{name} starts with {listed(rows[titles])}, which may be column numbers or data. "
                f"{HEADER_REMEDY} With other lines above the table, also give {option('skip_rows')}."
            )
        return Layout(list(map(str, range(used))), False, titles, width)

    names = _names(rows[header], rows[header + 1 :], spaced)
    return Layout(names, True, header, max(width, len(names)))


def _known_header(
    rows: list[list[str]], width: int, used: int, numeric: set[int], is_header: HeaderTest
) -> int | None:
    for index, row in enumerate(rows):
        if is_header(row) and _used_width(row) >= min(2, used):
            return index
        if _used_width(row) >= used and (not numeric or _is_data(row, width, numeric)):
            break
    return None


def _likely_header(above: list[list[str]], used: int, numeric: set[int], has_ids: bool) -> int | None:
    def may_be_header(row: list[str]) -> bool:
        gaps = [is_missing(row[index]) for index in numeric if 0 < index < len(row)]
        if has_ids and row[0] and (any(gaps) or 0 < sum(map(is_number, row)) < 4):
            return False  # data with an empty rating, or with a word among numeric ids
        return _used_width(row) >= (used if _is_title(row) else used - 1)

    def is_complete(row: list[str]) -> bool:
        """Rows of group names have gaps and repeats. Only a header's first cell is ever left blank."""
        return _used_width(row) == used and all(row[1:used]) and len(set(row[:used])) == used

    fitting = [index for index, row in enumerate(above) if may_be_header(row)]
    return next((index for index in fitting if is_complete(above[index])), fitting[-1] if fitting else None)


def _numeric_columns(rows: list[list[str]]) -> set[int]:
    def is_numeric(cells: Sequence[str]) -> bool:
        return 2 * sum(map(is_number, cells)) >= max(1, sum(not is_missing(cell) for cell in cells))

    # The first columns are enough to tell names from numbers, however wide the table.
    columns = zip(*(row[:200] for row in rows), strict=True)
    return {index for index, cells in enumerate(columns) if is_numeric(cells)}


def _is_data(row: list[str], width: int, numeric: set[int]) -> bool:
    cells = [row[index] for index in sorted(numeric) if index < len(row)]
    numbers = [cell for cell in cells if is_number(cell)]
    if not numbers or (len(row) < width and not is_number(row[0])):
        return False
    if row[0] and all(is_number(cell) or is_missing(cell) for cell in cells):
        return True
    # Whole numbers can be names too: "y,2019,2020", or from pandas ",0,1,2" and "0,1,2,target".
    if len(numbers) > 1 and numbers == list(map(str, range(len(numbers)))):
        return False
    return is_number(row[0]) or not all(map(str.isdecimal, numbers))


def _is_title(row: list[str]) -> bool:
    return row[0].startswith(("#", "%")) or (sum(map(bool, row)) == 1 and not is_number("".join(row)))


def _used_width(row: list[str]) -> int:
    return max(index for index, cell in enumerate(row) if cell) + 1


def _names(header: list[str], data: list[list[str]], spaced: bool) -> list[str]:
    names = header[: _used_width(header)]
    used = max(map(_used_width, data), default=0)
    # numpy.savetxt writes its header as a comment.
    if names[0] == "#" and len(names) == used + 1:
        return names[1:]
    names[0] = names[0].removeprefix("# ")
    # R's write.table gives the column of row names no cell in the header.
    if spaced and data and all(_used_width(row) == len(header) + 1 for row in data):
        return ["", *names]
    return names + [""] * (min(used, len(header)) - len(names))
