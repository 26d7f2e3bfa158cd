"""The rows of data: each checked against the shape of the rest, and packed to save memory."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from spade_jax._text import option, quoted, warn
from spade_jax.tables._reader.layout import Layout, Shape
from spade_jax.tables._reader.records import Record
from spade_jax.tables.cells import is_missing, is_number

# One string a row takes a fifth of the memory of one a cell. Text never holds this character.
JOINT = "\x00"

_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|mean|average|median):?", re.IGNORECASE)


@dataclass
class Body:
    rows: list[str] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)

    def column(self, position: int) -> list[str]:
        return [row.split(JOINT, position + 1)[position] for row in self.rows]


def read_body(records: Iterable[Record], layout: Layout, width: int) -> Body:
    """Keep the rows of data, padded to a width. Say what is skipped, if it could be data."""
    shape, body = layout.shape, Body()
    headers = {header.cells[0]: header.cells for header in layout.headers}
    misfits, commented, short = [], [], []
    for record in records:
        line, cells, comment, _ = record
        if comment:
            if len(cells) == shape.width and shape.count(cells)[0]:
                commented.append(line)
            continue
        if not any(map(str.strip, cells)):
            continue
        if cells[0].strip() in headers and headers[cells[0].strip()] == [*map(str.strip, cells)]:
            continue  # files joined end to end repeat their header
        if len(cells) != shape.width and not _is_sound(cells, shape, width):
            misfits.append(record)
        elif len(cells) <= shape.numeric[-1]:
            short.append(line)
        body.rows.append(JOINT.join(cells) + JOINT * (width - len(cells)))
        body.lines.append(line)
    _drop_prose(body, shape)
    _drop_footer(body, shape)
    if misfits and misfits[0].line <= body.lines[-1]:
        raise _misfit(misfits[0], shape)
    if short := [line for line in short if line <= body.lines[-1]]:
        warn(
            f"{len(short):,} of the rows stop short, and their last cells count as missing; "
            f"check that the others are in their columns. The first is line {short[0]}."
        )
    if commented:
        warn(
            f"Skipped {len(commented):,} of the rows as commented out; the first is line "
            f"{commented[0]}."
        )
    return body


def _is_sound(cells: list[str], shape: Shape, width: int) -> bool:
    """Whether a row of another length still has its numbers in their columns."""
    if len(cells) < shape.width:
        return not shape.aligned
    # A stray separator pushes a number past the last column, or into one that holds text.
    beyond = [*cells[shape.numeric[-1] + 1 : shape.width], *cells[width:]]
    return not any(map(is_number, beyond))


def _misfit(record: Record, shape: Shape) -> ValueError:
    remedy = (
        "Between spaces, write NA for a missing cell and put text with spaces in quotes."
        if shape.aligned
        else f"Put quotes around a cell that holds the separator, or set {option('separator')}."
    )
    return ValueError(
        f"The rows have {shape.width} cells, but line {record.line} has {len(record.cells)}, "
        f"so its columns are uncertain. {remedy}"
    )


def _is_note(cells: list[str], shape: Shape) -> bool:
    filled, (numbers, text) = [cell for cell in cells if cell.strip()], shape.count(cells)
    is_alone = len(filled) == 1 < len(shape.numeric) and not is_missing(filled[0])
    return not is_number(filled[0]) and (
        text > numbers if shape.aligned else is_alone and (text > 0 or " " in filled[0].strip())
    )


def _drop_prose(body: Body, shape: Shape) -> None:
    """Remove all that follows the last row of numbers, from a line that reads as a note."""
    end, first = len(body.rows), None
    while end > 1:
        numbers, text = shape.count(cells := body.rows[end - 1].split(JOINT))
        if numbers > text:
            break
        end -= 1
        is_set_off = body.lines[end] > body.lines[end - 1] + 1 and text > numbers
        first = end if is_set_off or _is_note(cells, shape) else first
    if first is not None and len(body.rows) - first > 1:
        warn(f"Skipped lines {body.lines[first]} to {body.lines[-1]}, which read as closing notes.")
        del body.rows[first:], body.lines[first:]


def _drop_footer(body: Body, shape: Shape) -> None:
    """Remove closing notes and totals, which would otherwise be fitted as observations."""
    while len(body.rows) > 1:
        cells = body.rows[-1].split(JOINT)
        filled = [cell.strip() for cell in cells if cell.strip()]
        is_total = _SUMMARY.fullmatch(filled[0]) and not any(
            row.lstrip(JOINT).startswith(filled[0]) for row in body.rows[:-1]
        )
        if not _is_note(cells, shape) and not is_total:
            return
        body.rows.pop()
        warn(
            f"Skipped line {body.lines.pop()}, which reads as a closing note or a total: "
            f"{quoted(' '.join(filled))}."
        )
