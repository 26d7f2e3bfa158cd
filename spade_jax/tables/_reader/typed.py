"""Stata's and Parquet's files, whose columns have names and types of their own."""

import io
import re
import warnings
from contextlib import suppress
from typing import TYPE_CHECKING

from spade_jax._text import quoted
from spade_jax.tables._reader import source

if TYPE_CHECKING:
    import pandas as pd

PARQUET_SIGNATURE = b"PAR1"
# Before Stata 13 a file began with its version, its byte order and a 1.
_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01")


def typed_frame(content: bytes) -> "pd.DataFrame | None":
    """The table of a Stata or Parquet file, or None for a file of another kind."""
    is_parquet = content.startswith(PARQUET_SIGNATURE) and b"\x00" in content[:1000]
    if not is_parquet and not _STATA.match(content):
        return None
    try:
        return _parquet(content) if is_parquet else _stata(content)
    except source.LimitError:
        raise
    except ImportError:
        raise ValueError(
            "It is a Parquet file, which needs pyarrow. Run 'pip install pyarrow', or save it "
            "as CSV."
        ) from None
    except Exception as error:  # a damaged file fails in whatever way its parser does
        raise ValueError(
            f"The {'Parquet' if is_parquet else 'Stata'} file is damaged ({quoted(str(error))}). "
            "Save it again."
        ) from error


def _stata(content: bytes) -> "pd.DataFrame":
    """A column whose every value has a label holds categories. Any other keeps its numbers."""
    import pandas as pd  # slow to import, and needed only here

    with warnings.catch_warnings(action="ignore"):
        frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
        source.check_columns(frame.shape[1])
        with suppress(ValueError):  # two values share a label
            for name, own in pd.read_stata(io.BytesIO(content)).select_dtypes("category").items():
                if all(isinstance(label, str) for label in own.cat.categories):
                    frame[name] = own
    return frame


def _parquet(content: bytes) -> "pd.DataFrame":
    """The columns that hold one value in each row."""
    import pyarrow as pa
    from pyarrow import parquet

    opened = parquet.ParquetFile(pa.BufferReader(content))
    about = opened.metadata
    source.check_columns(about.num_columns)
    source.check_size(8 * about.num_rows * about.num_columns)
    source.check_size(sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups)))
    flat = [field for field in opened.schema_arrow if not pa.types.is_nested(field.type)]
    # Text that repeats is stored once. Reading it so keeps it within the limit on size.
    texts = [field.name for field in flat if str(field.type).endswith(("string", "binary"))]
    table = parquet.ParquetFile(pa.BufferReader(content), read_dictionary=texts).read(
        [field.name for field in flat]
    )
    frame = table.replace_schema_metadata().to_pandas()  # an index is a column like any other
    return frame.astype({name: object for name in texts if name in frame.columns})
