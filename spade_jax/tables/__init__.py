"""A file or a data frame as named columns."""

from spade_jax.tables.files import FileTable, open_table
from spade_jax.tables.frames import as_table
from spade_jax.tables.options import TableOptions
from spade_jax.tables.table import Table

__all__ = ["FileTable", "Table", "TableOptions", "as_table", "open_table"]
