"""Rows of cells, whatever kind of file they came from."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from carma_abm.scenario.population.header import Row


@dataclass(frozen=True)
class Grid:
    """A text file, a Parquet file or one sheet of a workbook."""

    rows: Callable[[], Iterator[Row]]
    name: str = ""
    hidden: bool = False
    delimiter: str = ""
    caveat: str = ""  # what its reader cannot see
