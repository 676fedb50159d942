"""Logs of where an array was and how it was turned, and bearings that others have measured."""

import os
from pathlib import Path

from jade_torch.toolkit.readers.errors import Refusal, first_bytes, reading, refuse_by_name
from jade_torch.toolkit.readers.logs import devices
from jade_torch.toolkit.readers.logs.log import Log, checked
from jade_torch.toolkit.readers.logs.tables import from_table
from jade_torch.toolkit.readers.registry import by_content
from jade_torch.toolkit.readers.table import open_text


def read_log(path: str | os.PathLike, of_bearings: bool = False) -> Log | None:
    """Read GPX, NMEA, gpsd's JSON, a KrakenSDR's log, or a table whose header names its columns.

    A column called "bearing" is a source's in a file `of_bearings`, and otherwise the course, as
    phones have it. Any other file gives None.
    """
    path = Path(path)
    with reading(path):
        if by_content(first_bytes(path)):
            return None
        with open_text(path) as file:
            head = file.read(2**16)
        if read := devices.reader_for(head):
            log: Log | None = read(path)
        elif head.lstrip().startswith(("<", "{")) and path.suffix.lower() != ".xml":
            raise Refusal("is neither GPX nor gpsd's JSON; convert it to one of those, or to CSV")
        else:
            refuse_by_name(path)
            log = from_table(path, head, of_bearings)
        return log and checked(log._replace(name=str(path)))
