"""The table reader: files as people save them, to named float64 columns."""

from spade_jax.cli.tables.options import TableOptions
from spade_jax.cli.tables.reader import FileTable, read_table

__all__ = ["FileTable", "TableOptions", "read_table"]
