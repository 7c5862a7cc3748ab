"""Find the header and the data in a text file or a sheet, from its first and last rows."""

import re
from collections import Counter
from itertools import pairwise

import numpy as np
import pandas as pd

from rgpcm_jax.errors import InputError, abridged
from rgpcm_jax.tables.grid import Grid, Line, blank, blank_cells, filled, sample_size
from rgpcm_jax.tables.spelling import KNOWN_UNIT, LIMIT, is_missing, to_number, unit_of

Units = dict[int, str]  # the columns of numbers, each with its unit or ""
BRACKETED = re.compile(r"[(\[].*[)\]]")


def find_table(
    grid: Grid, has_header: bool | None, source: str, notes: list[str]
) -> tuple[list[str] | None, Grid]:
    """Return the header, if there is one, and the rows of data, all of one width."""
    grid = grid.without_blank_rows()
    if not len(grid.lines):
        raise InputError(f"{source} is empty. Give a table with a row for each observation.")
    width = grid.cells.shape[1]
    count = sample_size(width)
    head = grid.rows(slice(count))
    tail = grid.rows(slice(-count, None))
    numeric = _units([cells for _, cells in tail]) or _units([cells for _, cells in head])
    repeated = _levels([*dict(head + tail).values()])
    words = {j: seen for j, seen in repeated.items() if j not in numeric}
    levels = {} if numeric else words
    if not (numeric or levels):
        alone = len(grid.lines) + len(grid.odd) == 1
        problem = "no rows below its header" if alone else "no column of numbers or categories"
        raise InputError(f"{source} has {problem}. Give a table with a row for each observation.")
    ints = width == 2 and all(re.fullmatch(r"-?\d+", str(c)) for _, cells in tail for c in cells)
    head = sorted(head + [line for line in grid.odd if line[0] < head[-1][0]])
    tail = sorted(tail + [line for line in grid.odd if line[0] > tail[0][0]])

    data = (i for i, (_, cells) in enumerate(head) if _is_data(cells, width, numeric, levels))
    first = next(data, len(head) - 1 if len(grid.lines) > count else 0)
    top = _header_row(head[:first], width, numeric) if has_header is not False else None
    unsettled = top is None and has_header is not False
    if unsettled and (has_header or _numbered(head[first:], numeric, source)):
        top = first
    header = None if top is None else ["" if c is None else str(c) for c in head[top][1]]
    if top is None and has_header is None and first and ints:
        raise InputError(
            f"{source} could be one column with decimal commas, or two columns below a title. "
            "Pass --decimal , for the first, or --no-header for the second."
        )

    skipped = [number for number, _ in head[: first if top is None else top]]
    start = head[first][0] if top is None else head[top][0] + 1
    for k in [] if top is None else [top - 1, top]:
        if 0 <= k < len(head) - 1 and (names := _joined(head[k], head[k + 1], k + 1 < first)):
            notes.append(f"Read the names from two rows: lines {head[k][0]} and {head[k + 1][0]}.")
            header = names
            top = k + 1
            start = head[k + 1][0] + 1
            skipped = [number for number in skipped if number != head[k][0]]
            break
    for number, cells in [] if top is None else head[top + 1 : first]:
        unlike = len(head) > 20 and _is_unlike(cells, words, numeric)
        if not (unlike or _is_second_header(cells, numeric)):
            break
        notes.append(
            f"Skipped as units or a second header: line {number}. If it holds the names, pass "
            f"--skip-rows {number - 1}."
        )
        start = number + 1
    end = tail[-1][0] + 1
    while tail and tail[-1][0] >= start and width > 1 and _is_remark(tail[-1][1], width, numeric):
        end = tail.pop()[0]
        skipped.append(end)
    body = grid.without([range(start), range(end, 2**62)])
    comments = {number for number, cells in body.odd if cells[0].startswith("#")}
    if skipped := sorted([*skipped, *comments]):
        notes.append(f"Skipped as a title or remark: line {abridged(skipped, 30)}.")
    if header is None:
        notes.append(
            f"{source} has no header, so its columns are x1, x2, ... Pass --header if it has one."
        )
    body = body._replace(odd=[line for line in body.odd if line[0] not in comments])
    if not len(body.lines) + len(body.odd):
        raise InputError(f"{source} has no rows below its header.")
    return _square(header, body, source)


def _units(rows: list[list]) -> Units:
    numeric = {}
    for j, cells in enumerate(zip(*rows, strict=True)):
        units = [unit_of(cell) for cell in cells if not is_missing(cell)]
        if units and 2 * units.count(None) <= len(units):
            counts = Counter(unit for unit in reversed(units) if unit is not None)
            numeric[j] = counts.most_common(1)[0][0]
    return numeric


def _levels(rows: list[list]) -> dict[int, set]:
    """Find each column's repeated words. They tell data from header if no column is numeric."""
    tallies = (Counter(c for c in cells if not blank(c)) for cells in zip(*rows, strict=True))
    repeated = ({word for word, count in tally.items() if count > 1} for tally in tallies)
    return {j: words for j, words in enumerate(repeated) if words}


def _present(cells: list, numeric: Units) -> dict[int, object]:
    """Return a row's non-missing cells in the numeric columns."""
    return {j: cells[j] for j in numeric if j < len(cells) and not is_missing(cells[j])}


def _is_data(cells: list, width: int, numeric: Units, levels: dict[int, set]) -> bool:
    if levels:
        usual = [cells[j] in levels[j] for j in levels if j < len(cells) and not blank(cells[j])]
        return len(cells) >= width and 2 * sum(usual) >= max(len(usual), 1)
    present = _present(cells, numeric)
    # A cell such as "450nm" above numbers with no unit is a column name.
    numbers = sum(unit_of(cell) in ("", numeric[j]) for j, cell in present.items())
    return len(cells) >= width and (filled(cells) > 1 or width <= 2) and 2 * numbers > len(present)


def _is_units(cells: list, numeric: Units) -> bool:
    texts = [str(cell).strip() for cell in _present(cells, numeric).values()]
    units = [t for t in texts if KNOWN_UNIT.fullmatch(t) or BRACKETED.fullmatch(t)]
    return 2 * sum(unit_of(text) is None for text in units) >= max(len(texts), 1)


def _is_second_header(cells: list, numeric: Units) -> bool:
    """True if a row holds units or more names, and is not a failed measurement like ND,ND,<0.01."""
    texts = [str(cell).strip() for cell in _present(cells, numeric).values()]
    if any(unit_of(text) == "" or LIMIT.fullmatch(text) or text[:1] == "#" for text in texts):
        return _is_units(cells, numeric) and {t for t in texts if unit_of(t) == ""} == {"1"}
    # Dashes stand for no unit, or rule off the header.
    ruled = all(blank(cell) or re.fullmatch(r"[-–—=_:+\s]+", str(cell)) for cell in cells)
    says_so = any(str(cell).strip().lower() in ("unit", "units") for cell in cells)
    return _is_units(cells, numeric) or len(set(texts)) > 1 or ruled or says_so


def _is_unlike(cells: list, words: dict[int, set], numeric: Units) -> bool:
    """True if no cell resembles its column, as in the rows of questions and of ids in Qualtrics."""
    texts = {j: cells[j] for j in words if j < len(cells) and not blank(cells[j])}
    usual = any(cell in words[j] for j, cell in texts.items())
    if usual or len({*texts.values()}) < max(2, len(words)):
        return False
    return all(unit_of(cell) is None for cell in _present(cells, numeric).values())


def _joined(upper: Line, lower: Line, above_data: bool) -> list[str] | None:
    """Join a row of questions and a row of their parts into names, if neither names each column."""
    texts = (["" if blank(c) else str(c).strip() for c in line[1]] for line in (upper, lower))
    pairs = list(zip(*texts, strict=False))
    whole = [not part or part.endswith("Response") for _, part in pairs]
    spans = any(part and not name for name, part in pairs[1:]) and all(map(any, pairs))
    lone = sum(own and bool(name) for own, (name, _) in zip(whole, pairs, strict=True))
    marked = any(part in ("Response", "Open-Ended Response") for _, part in pairs)
    if lower[0] > upper[0] + 1 or not (marked or (spans and lone > 1 and above_data)):
        return None
    questions = pd.Series([name or None for name, _ in pairs]).ffill().fillna("")
    parts = zip(questions, pairs, whole, strict=True)
    return [question if alone else f"{question} - {pair[1]}" for question, pair, alone in parts]


def _header_row(above: list[Line], width: int, numeric: Units) -> int | None:
    """Find the fullest row above the data. In a tie, prefer a row that follows a blank line."""
    sizes = [filled(cells) for _, cells in above]
    for i, ((before, upper), (after, lower)) in enumerate(pairwise(above)):
        units = _is_units(lower, numeric)
        remark = str(upper[0]).startswith("#")
        if remark and not (units and upper[0] == "#") and sizes[i] <= sizes[i + 1]:
            sizes[i] = 0
        elif after > before + 1:
            continue
        elif units and len(_present(upper, numeric)) == len(numeric) > 1:
            sizes[i + 1] = 0
        elif not units and _is_second_header(lower, numeric) and _repeats(upper) > _repeats(lower):
            sizes[i] -= _repeats(upper)  # the names of groups, each above several columns
    fullest = max(sizes, default=0)
    rows = [i for i, size in enumerate(sizes) if size == fullest]
    if not rows or (fullest == 1 and (width > 2 or len(above[rows[-1]][1]) < width)):
        return None
    if fullest == 1:  # a lone "m" may be a name, but "(m)" is not
        bracketed = any(BRACKETED.fullmatch(str(cell).strip()) for cell in above[rows[-1]][1])
        return rows[-2] if len(rows) > 1 and bracketed else rows[-1]
    after_blank = [i for i in rows if i and above[i][0] > above[i - 1][0] + 1]
    return (after_blank or rows)[0]


def _repeats(cells: list) -> int:
    return filled(cells) - len({str(cell).strip() for cell in cells if not blank(cell)})


def _numbered(lines: list[Line], numeric: Units, source: str) -> bool:
    """True if the first row names the columns by number, as in 0, 1, 2 or 2019, 2020, 2021."""

    def values(cells: list) -> np.ndarray:
        return np.array([to_number(cells[j], ".") for j in numeric if j < len(cells)], float)

    if not len(top := values(lines[0][1])):
        return False
    top = top[1:] if np.isnan(top[0]) else top  # a column of row numbers has no number for a name
    steps = np.diff(top)
    if len(top) < 2 or (top % 1 != 0).any() or steps[0] <= 0 or (steps != steps[0]).any():
        return False
    below = np.concatenate([values(cells) for _, cells in lines[1:200]] or [top])
    counted = top[0] in (0, 1) and steps[0] == 1
    if blank(lines[0][1][0]) or ((counted or len(top) > 2) and np.mean(below % 1 == 0) < 0.5):
        return True
    if len(top) > 3 or (len(top) > 2 and (counted or top[0] > 1800)):
        raise InputError(
            f"{source}: line {lines[0][0]} could be a header of numbers or a row of data. Pass "
            "--header or --no-header."
        )
    return False


def _is_remark(cells: list, width: int, numeric: Units) -> bool:
    """True if a row below the table is a lone piece of text, such as a footnote."""
    lone = filled(cells) == 1 and not is_missing(cells[0]) and unit_of(cells[0]) is None
    misplaced = len(cells) < width or (width > 2 and 0 in numeric)
    return lone and (misplaced or " " in str(cells[0]).strip())


def _square(header: list[str] | None, body: Grid, source: str) -> tuple[list[str] | None, Grid]:
    """Check that rows have one width, and drop columns that hold nothing at all."""
    cells, lines, odd = body
    width = cells.shape[1]
    if header is not None:
        # R leaves its row names unnamed, and other programs end each row in a delimiter.
        if len(header) == width - 1:
            header = [*header, ""] if blank_cells(cells.iloc[:, -1]).all() else ["", *header]
        if len(header) < width or filled(header[width:]):
            raise InputError(
                f"{source} has {len(header)} names in its header but {width} cells in most rows. "
                "Name every column, and quote cells that contain the delimiter."
            )
    for number, row in odd:
        unnamed = header is not None and not filled(header[len(row) :])
        if filled(row[width:]) or (len(row) < width and not unnamed):
            raise InputError(
                f"{source}: line {number} has {len(row)} cells, and the other rows have "
                f"{width}. Correct that line, or pass --skip-rows {number}-{number}."
            )
    if odd:
        rows = [[*row, *[""] * width][:width] for _, row in odd]
        evened = pd.DataFrame(rows, columns=cells.columns, dtype=cells.dtypes.iloc[0])
        lines = np.append(lines, [number for number, _ in odd])
        cells = pd.concat([cells, evened]).iloc[lines.argsort()]
        lines = np.sort(lines)
    kept = [
        j
        for j, (_, column) in enumerate(cells.items())
        if (header and header[j].strip())
        or not (blank(column.iloc[0]) and blank_cells(column).all())
    ]
    if len(kept) < width:
        cells = cells.iloc[:, kept]
    return header and [header[j] for j in kept], Grid(cells, lines, [])
