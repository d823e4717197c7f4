"""From a path, a stream or a DataFrame to a grid, and to a second for a table of crops."""

from __future__ import annotations

import os
import sys
from pathlib import Path
from typing import IO, TYPE_CHECKING, NamedTuple, TypeAlias

from aquajax._errors import InputError
from aquajax.data import _limits
from aquajax.data._options import NO_COLUMN, Log, Options
from aquajax.data._words import listed, option, quoted
from aquajax.data.files._decode import decode
from aquajax.data.files._frame import from_frame, is_frame
from aquajax.data.files._grid import Grid
from aquajax.data.files._text import read_text
from aquajax.data.files._workbook import ZIP_START, Workbook, several_tables
from aquajax.data.layouts._crop_table import heads_crops

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | os.PathLike[str] | IO[str] | IO[bytes] | pd.DataFrame"
STDIN = "-"


class Loaded(NamedTuple):
    """The cells of the records, and the sheet of their workbook that lists crops, if any."""

    grid: Grid
    book: Workbook | None = None
    crops: str | None = None


def source_name(source: Source) -> str:
    """What messages call a source."""
    if isinstance(source, str | os.PathLike):
        path = os.fsdecode(source)
        name = "standard input" if path == STDIN else Path(path).name or path
        return "".join(c if c.isprintable() else "?" for c in name[:200])
    if is_frame(source):
        return "DataFrame"
    if hasattr(source, "read"):
        return "stream"
    raise InputError(
        f"Cannot read a {type(source).__name__}. Give a file's path, an open file, '-' for "
        "standard input or a pandas DataFrame. For arrays, use aquajax.Records.from_arrays."
    )


def source_paths(source: Source | None) -> tuple[str, ...]:
    """The file behind a source, if there is one. Standard input may be redirected from a file."""
    if not isinstance(source, str | os.PathLike):
        return ()
    path = os.fsdecode(source)
    return ("/dev/stdin" if path == STDIN else os.path.expanduser(path),)


def load(source: Source, options: Options, log: Log, crops: Source | None = None) -> Loaded:
    """The source's cells. Its format is told by its content, not by its name."""
    if is_frame(source):
        log.notes.append("Rows are numbered from 0, as by iloc.")
        return Loaded(from_frame(source))
    data, encoding = _content(source), options.encoding
    if isinstance(data, str):
        data, encoding = data.encode(errors="replace"), "utf-8"
    if not data.strip():
        raise InputError("The file is empty. Check that it was saved or exported in full.")
    if data.startswith(ZIP_START):
        return _sheets(Workbook(data), options, crops, log)
    if options.sheet is not None:
        raise InputError(f"The file is text, and has no sheets. Leave out {option('sheet')}.")
    return Loaded(read_text(decode(data, encoding, log), options, log))


def _sheets(book: Workbook, options: Options, crops: Source | None, log: Log) -> Loaded:
    """The chosen sheet or the only one with records, and likewise the sheet of crops."""
    listing = book.find(crops) if isinstance(crops, str) and crops != NO_COLUMN else None
    tables = {t: head for t, head in book.tables(options.named).items() if t != listing}
    lists = [title for title, head in tables.items() if heads_crops(head)]
    if options.sheet is not None:
        title = book.require(str(options.sheet))
    elif len(found := [t for t in tables if t not in lists] or lists) == 1:
        title = found[0]
    else:
        raise several_tables(found or book.titles)
    if crops is None and len(lists) == 1 and title not in lists:
        listing = lists[0]
    others = [other for other in book.titles if other not in (title, listing)]
    skipped = f" Sheets not read: {listed(others)}." if others else ""
    log.notes.append(f"Workbook, sheet {quoted(title)}.{skipped}")
    return Loaded(book.grid(title, log), book, listing)


def _content(source: Source) -> bytes | str:
    try:
        if not isinstance(source, str | os.PathLike):
            return _bounded(source)
        if os.fsdecode(source) == STDIN:
            if sys.stdin is None or sys.stdin.isatty():
                raise InputError("Nothing is piped in. Pipe the records in, or give a file.")
            return _bounded(getattr(sys.stdin, "buffer", sys.stdin))
        path = Path(source).expanduser()
        _limits.refuse_beyond(path.stat().st_size, _limits.FILE_BYTES, "bytes in the file")
        with path.open("rb") as stream:
            return _bounded(stream)
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read the file: {cause}. Check its path.") from error


def _bounded(stream: IO[str] | IO[bytes]) -> bytes | str:
    data = stream.read(_limits.FILE_BYTES + 1)
    _limits.refuse_beyond(len(data), _limits.FILE_BYTES, "bytes in the file")
    return data
