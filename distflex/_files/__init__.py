"""Users' files, read serially and in slices. Every bad input raises one `InputError`.

`InputFiles` is the way in. It opens a file of any format as a `Dataset` of `Variable`s, applies the
job's `[files]` rules, and keeps the account of what was used. One of a file's arrays, with its
units, times and positions, is a `LabelledArray`, and `Rows` shows that as a table.
"""

from .dataset import Dataset
from .formats.recognition import in_code_page, is_table, open_array
from .input_files import InputFiles
from .labelled import LabelledArray
from .names import column_key, expand, natural_key, split_spec
from .rows import Rows
from .rules import Condition, FileRules, remedied
from .source import as_text
from .text import read_text
from .times import Times
from .variables import Variable

__all__ = [
    "Condition",
    "Dataset",
    "FileRules",
    "InputFiles",
    "LabelledArray",
    "Rows",
    "Times",
    "Variable",
    "as_text",
    "column_key",
    "expand",
    "in_code_page",
    "is_table",
    "natural_key",
    "open_array",
    "read_text",
    "remedied",
    "split_spec",
]
