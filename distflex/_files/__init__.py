"""Serial readers of users' files. Every bad input raises one `InputError`."""

from .formats import in_code_page, is_table, open_array, read_table, table_behind
from .memory import open_value
from .names import column_key, expand, natural_key, split_spec
from .numerals import is_missing
from .source import Source, as_text
from .table import Table
from .text import read_text

__all__ = [
    "Source",
    "Table",
    "as_text",
    "column_key",
    "expand",
    "in_code_page",
    "is_missing",
    "is_table",
    "natural_key",
    "open_array",
    "open_value",
    "read_table",
    "read_text",
    "split_spec",
    "table_behind",
]
