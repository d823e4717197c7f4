"""The records file and its options, shared by every command that takes one."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Annotated

import typer

from aquajax._errors import InputError
from aquajax.cli._options import Text, Texts, gathering, named, option

if TYPE_CHECKING:
    from aquajax.data._records import Records

_option = functools.partial(option, section="Reading the file")


@dataclasses.dataclass(frozen=True)
class RecordsFile:
    """A file as the user gave it. Each field is an argument of the command, and of `read`."""

    file: Annotated[
        str, typer.Argument(metavar="FILE", help="A text table or .xlsx; - for standard input.")
    ]
    time: Annotated[Text, _option("COL", "The column of days, ages or dates.")] = None
    value: Annotated[Texts, _option("COL", "What was measured. Can be repeated.")] = None
    group: Annotated[Texts, _option("COL", "What names the pond, or none. Can be repeated.")] = None
    treatment: Annotated[Text, _option("COL", "Each pond's treatment, or none.")] = None
    count: Annotated[Text, _option("COL", "The number of fish weighed, or none.")] = None
    layout: Annotated[
        Text,
        _option("NAME", "long, totals, periods, or a column each for: ponds, weighings, fish."),
    ] = None
    sheet: Annotated[Text, _option("NAME", "A workbook's sheet, by name or number.")] = None
    header: Annotated[int | None, _option("ROW", "The header's row; 0 if there is none.")] = None
    dayfirst: Annotated[
        bool | None, _option(None, "The order in 01/02/2024.", "--dayfirst/--monthfirst")
    ] = None
    stocked: Annotated[Texts, _option("[POND=]DATE", "The date of stocking, or its column.")] = None
    unit: Annotated[Text, _option("NAME", "The unit of values that have none: kg.")] = None
    time_unit: Annotated[Text, _option("NAME", "Likewise for times: week.")] = None
    missing: Annotated[Texts, _option("TEXT", "Text that means no value. Can be repeated.")] = None
    decimal: Annotated[Text, _option("MARK", "The decimal mark: point or comma.")] = None
    separator: Annotated[Text, _option("MARK", "What splits columns: ; tab space.")] = None
    encoding: Annotated[Text, _option("NAME", "The text's encoding: cp1251.")] = None
    crops: Annotated[
        Text, _option("FILE", "A second file, or a sheet, with a row for each crop.")
    ] = None
    on: Annotated[Texts, _option("COL[=COL]", "What joins the crops to the records.")] = None
    restocked: Annotated[
        bool | None,
        _option(None, "Whether a fall in weight starts a new crop.", "--restocked/--one-crop"),
    ] = None

    @property
    def inputs(self) -> list[str]:
        """The files that are read."""
        from aquajax.data._source import source_paths

        return [*source_paths(self.file), *source_paths(self.crops)]

    def read(self) -> "Records":
        """Read the file."""
        from aquajax.data._read import read

        given = dataclasses.asdict(self)
        given["stocked"] = _stocked(self.stocked)
        return read(given.pop("file"), **given)


takes_records = functools.partial(gathering, RecordsFile)


def _stocked(entries: list[str] | None) -> str | dict[str, str] | None:
    if not entries:
        return None
    if all("=" in entry for entry in entries):
        return named(entries, "--stocked", "A=2021-06-19")
    if len(entries) > 1:
        raise InputError("Give --stocked one date for all ponds, or POND=DATE for each.")
    return entries[0]
