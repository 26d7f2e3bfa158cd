"""A file or a data frame as named columns, and expressions of those columns."""

from spade_jax.tables.evaluation import Evaluation
from spade_jax.tables.files import TableOptions, open_table, read_table
from spade_jax.tables.frames import as_table
from spade_jax.tables.table import Table

__all__ = ["Evaluation", "Table", "TableOptions", "as_table", "open_table", "read_table"]
