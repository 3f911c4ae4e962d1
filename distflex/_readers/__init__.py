"""Serial readers of users' files. Every bad input raises one `InputError`."""

from .formats import open_array
from .labels import holds_labels, in_code_page, read_labels, table_behind
from .memory import open_value
from .names import column_key, expand, natural_key, split_spec
from .numerals import is_missing
from .source import Source, as_text
from .table import Table, read_table
from .text import read_text

__all__ = [
    "Source",
    "Table",
    "as_text",
    "column_key",
    "expand",
    "holds_labels",
    "in_code_page",
    "is_missing",
    "natural_key",
    "open_array",
    "open_value",
    "read_labels",
    "read_table",
    "read_text",
    "split_spec",
    "table_behind",
]
