"""The command: `python -m distflex.plot DIR`. Nothing here is public."""

import os
import sys
from pathlib import Path

from ._errors import InputError, StorageError
from ._results.figure import draw, draw_to
from ._run.flags import FlagParser

__all__: list[str] = []

_DRAWN = 0
_BAD_INPUT = 2
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK")


def _parser() -> FlagParser:
    parser = FlagParser(
        prog="python -m distflex.plot",
        description="Draw a finished run, or the progress of a running or stopped one.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("directory", type=Path, metavar="DIR", help="the run's output directory")
    add("--output", type=Path, metavar="FILE", help=".png, .pdf or .svg; default DIR/figure.png")
    return parser


def _main(words: list[str]) -> int:
    if any(os.environ.get(name, "0") != "0" for name in _RANK_VARIABLES):
        return _DRAWN  # Under mpiexec, the first rank draws and reports for all.
    try:
        arguments = _parser().parse_args(words)
        if arguments.output is None:
            path = draw(arguments.directory)
        else:
            path = draw_to(arguments.output, arguments.directory)
    except (InputError, StorageError) as error:
        print(f"distflex: error: {error}", file=sys.stderr)
        return _BAD_INPUT
    print(f"The figure is in {path.absolute()}")
    return _DRAWN


if __name__ == "__main__":
    sys.exit(_main(sys.argv[1:]))
