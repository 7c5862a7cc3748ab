"""Find the header and the data among a sheet's rows."""

import re
from collections import Counter

import numpy as np

from rgpcm_jax.tables.delimited import Line
from rgpcm_jax.tables.numbers import is_missing, looks_numeric, to_number

TOTALS = re.compile(r"\s*(grand )?(totals?|sum|summe|mean|average):?\s*", re.IGNORECASE)


def find_table(
    lines: list[Line], has_header: bool | None, source: str, notes: list[str]
) -> tuple[list[str] | None, list[Line]]:
    """The header, if there is one, and the rows of data, all of one width."""
    lines = [line for line in lines if any(not _blank(cell) for cell in line[1])]
    if not lines:
        raise ValueError(f"{source} is empty. Give a table with a row for each observation.")
    tail = [cells for _, cells in lines[-200:]]
    width = Counter(map(len, reversed(tail))).most_common(1)[0][0]
    tail = [cells for cells in tail if len(cells) == width]
    numeric = [j for j in range(width) if _mostly_numbers([cells[j] for cells in tail])]
    if not numeric:
        problem = "no rows below its header" if len(lines) == 1 else "no column of numbers"
        raise ValueError(f"{source} has {problem}. Give a table with a row for each observation.")

    def is_data(cells: list) -> bool:
        present = [cells[j] for j in numeric if j < len(cells) and not is_missing(cells[j])]
        whole = len(cells) >= width and (_filled(cells) > 1 or width <= 2)
        return whole and 2 * sum(map(looks_numeric, present)) > len(present)

    first = next((i for i, (_, cells) in enumerate(lines) if is_data(cells)), 0)
    top = _header_row(lines[:first], width) if has_header is not False else None
    if top is None and (
        has_header or (has_header is None and _numbered(lines[first:], numeric, source))
    ):
        top = first
    header = None if top is None else ["" if c is None else str(c) for c in lines[top][1]]
    whole = all(re.fullmatch(r"-?\d+", str(cell)) for cells in tail for cell in cells)
    if top is None and has_header is None and first and width == 2 and whole:
        raise ValueError(
            f"{source} could be one column with decimal commas, or two columns below a title. "
            "Pass --decimal , for the first, or --no-header for the second."
        )
    skipped, body = (
        (lines[:first], lines[first:]) if top is None else (lines[:top], lines[top + 1 :])
    )
    while body and width > 1 and _is_remark(body[-1][1], width, numeric):
        skipped.append(body.pop())
    skipped += [line for line in body if len(line[1]) != width and str(line[1][0]).startswith("#")]
    if skipped:
        numbers = {number for number, _ in skipped}
        body = [line for line in body if line[0] not in numbers]
        notes.append(f"Skipped as a title or remark: line {', '.join(map(str, sorted(numbers)))}.")
    if header is None:
        notes.append(
            f"{source} has no header, so its columns are x1, x2, ... Pass --header if it has one."
        )
    if not body:
        raise ValueError(f"{source} has no rows below its header.")
    _refuse_totals(body, source)
    return _square(header, body, width, source)


def _blank(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _filled(cells: list) -> int:
    return sum(not _blank(cell) for cell in cells)


def _mostly_numbers(cells: list) -> bool:
    present = [cell for cell in cells if not is_missing(cell)]
    return bool(present) and 2 * sum(map(looks_numeric, present)) >= len(present)


def _header_row(above: list[Line], width: int) -> int | None:
    """The fullest row above the data. Of equally full rows, one after a gap is taken first."""
    fullest = max((_filled(cells) for _, cells in above), default=0)
    rows = [i for i, (_, cells) in enumerate(above) if _filled(cells) == fullest]
    if not rows or (fullest == 1 and (width > 2 or len(above[rows[-1]][1]) < width)):
        return None
    after_gap = [i for i in rows if i and above[i][0] > above[i - 1][0] + 1]
    return rows[-1] if fullest == 1 else (after_gap or rows)[0]


def _numbered(lines: list[Line], numeric: list[int], source: str) -> bool:
    """Whether the first row names the columns by number, as in 0, 1, 2 or 2019, 2020, 2021."""

    def values(cells: list) -> np.ndarray:
        return np.array([to_number(cells[j], ".") for j in numeric if j < len(cells)], float)

    top = values(lines[0][1])
    top = top[1:] if np.isnan(top[0]) else top  # a column of row numbers has no number for a name
    steps = np.diff(top)
    if len(top) < 2 or (top % 1 != 0).any() or steps[0] <= 0 or (steps != steps[0]).any():
        return False
    below = np.concatenate([values(cells) for _, cells in lines[1:200]] or [top])
    counted = top[0] in (0, 1) and steps[0] == 1
    if _blank(lines[0][1][0]) or ((counted or len(top) > 2) and np.mean(below % 1 == 0) < 0.5):
        return True
    if len(top) > 3 or (len(top) > 2 and (counted or top[0] > 1800)):
        raise ValueError(
            f"{source}: line {lines[0][0]} could be a header of numbers or a row of data. Pass "
            "--header or --no-header."
        )
    return False


def _is_remark(cells: list, width: int, numeric: list[int]) -> bool:
    """A line of text below the table."""
    lone = (
        _filled(cells) == 1
        and not _blank(cells[0])
        and not looks_numeric(cells[0])
        and not is_missing(cells[0])
    )
    return lone and (
        len(cells) < width or (width > 2 and 0 in numeric) or " " in str(cells[0]).strip()
    )


def _refuse_totals(body: list[Line], source: str) -> None:
    number, cells = body[-1]
    for j, cell in enumerate(cells):
        if (
            isinstance(cell, str)
            and TOTALS.fullmatch(cell)
            and sum(row[j : j + 1] == [cell] for _, row in body) == 1
        ):
            raise ValueError(
                f"{source}: line {number} is a row of totals ({cell.strip()!r}), not an "
                "observation. Remove it."
            )


def _square(
    header: list[str] | None, body: list[Line], width: int, source: str
) -> tuple[list[str] | None, list[Line]]:
    """Check that rows have one width, and drop columns that hold nothing at all."""
    if header is not None:
        # R leaves its row names unnamed, and other programs end each row in a delimiter.
        if len(header) == width - 1:
            trailing = all(_blank(cells[-1]) for _, cells in body)
            header = [*header, ""] if trailing else ["", *header]
        if len(header) < width or _filled(header[width:]):
            raise ValueError(
                f"{source} has {len(header)} names in its header but {width} cells in most rows. "
                "Name every column, and quote cells that contain the delimiter."
            )
    for number, cells in body:
        if len(cells) != width:
            unnamed = header is not None and not _filled(header[len(cells) :])
            if _filled(cells[width:]) or (len(cells) < width and not unnamed):
                raise ValueError(
                    f"{source}: line {number} has {len(cells)} cells, and the other rows have "
                    f"{width}. Correct that line."
                )
            cells[:] = [*cells, *[""] * width][:width]
    kept = [
        j
        for j in range(width)
        if (header and header[j].strip()) or any(not _blank(c[j]) for _, c in body)
    ]
    if len(kept) < width:
        body = [(number, [cells[j] for j in kept]) for number, cells in body]
    return header and [header[j] for j in kept], body
