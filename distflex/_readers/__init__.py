"""Serial readers of users' files. Every bad input raises one `InputError`."""

from .formats import open_array
from .labels import read_labels
from .names import split_spec
from .source import Source
from .table import Table, read_table
from .text import read_text

__all__ = ["Source", "Table", "open_array", "read_labels", "read_table", "read_text", "split_spec"]
