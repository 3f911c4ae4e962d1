"""The command: `mpiexec -n 64 python -m distflex.run job.toml`. Nothing here is public."""

import argparse
import contextlib
import gc
import math
import os
import re
import sys
import time
from pathlib import Path
from typing import NoReturn

from ._errors import InputError
from ._installation import check_installation
from ._parallel.launcher import check_launcher, launched
from ._run import signals

_FINISHED = 0
_BAD_INSTALLATION = 2
_STOPPED = 75


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See python -m distflex.run --help.")


def _parser(examples: dict[str, str]) -> _Parser:
    parser = _Parser(
        prog="mpiexec -n N python -m distflex.run",
        description="Solve a linear inverse problem. With no job, solve the built-in example.",
        epilog="examples:\n"
        + "".join(f"  {name:<18}{summary}\n" for name, summary in examples.items())
        + "\nexit status: 0 finished, 2 bad job or input, 75 stopped (use --resume), 1 other",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        add_help=False,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("job", nargs="?", type=Path, help="a TOML job file")
    add("--example", metavar="NAME", help="solve a generated problem")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="override one job key")
    add("--output", type=Path, metavar="DIR", help="where results and checkpoints go")
    add("--resume", action="store_true", help="continue from the checkpoint, if there is one")
    add("--overwrite", action="store_true", help="replace an earlier run")
    add("--max-time", metavar="TIME", help="checkpoint and stop within HH:MM:SS, or seconds")
    add("--stall-time", metavar="TIME", help="give up after so long without progress; 0: never")
    add("--strict", action="store_true", help="end with status 2 if there is any warning")
    add("--dry-run", action="store_true", help="check the inputs and predict memory; solve nothing")
    add("--ranks", type=int, metavar="N", help="with --dry-run, plan for N ranks")
    add("-h", "--help", action="store_true", help="show this text")
    return parser


def _run(words: list[str], began: float) -> int:
    from mpi4py import MPI

    from ._examples import EXAMPLES
    from ._job.values import time_limit
    from ._run import watchdog
    from ._run.execute import Run, teamwork
    from ._run.planning import dry_run
    from ._run.sources import choose_job
    from ._run.supervisor import Options

    gc.freeze()
    gc.enable()
    signals.release()
    check_launcher(MPI.COMM_WORLD.size, MPI.get_vendor()[0])
    parser = _parser({name: example.summary for name, example in EXAMPLES.items()})
    arguments = parser.parse_args(words)
    if arguments.help:
        if MPI.COMM_WORLD.rank == 0:
            parser.print_help()
        return _FINISHED
    if arguments.ranks is not None and (not arguments.dry_run or arguments.ranks < 1):
        raise InputError("--ranks takes a positive number, and goes with --dry-run.")
    with contextlib.ExitStack() as last, teamwork(MPI.COMM_WORLD) as team:
        last.callback(watchdog.stop)
        job = team.first(lambda: choose_job(arguments.job, arguments.example, arguments.set))
        limit = time_limit(arguments.max_time, "--max-time")
        never = re.fullmatch(r"[0.:]+ *[a-z]*", arguments.stall_time or "")
        stall = math.inf if never else time_limit(arguments.stall_time, "--stall-time")
        if arguments.dry_run:
            dry_run(job, team, arguments.ranks or team.size, arguments.strict)
            return _FINISHED
        directory = (arguments.output or job.directory()).absolute()
        options = Options(directory, arguments.resume, arguments.overwrite, limit, began, True)
        options.is_watched, options.stall_time = True, stall
        options.strict = arguments.strict
        outcome = Run(job, options, team, wants_fields=False).execute()
    return _STOPPED if outcome.summary["status"] == "interrupted" else _FINISHED


def _main(words: list[str]) -> int:
    """Every rank returns the same status, since some launchers combine them bit by bit."""
    began = time.monotonic()
    signals.hold()
    gc.disable()  # The imports make many objects and no garbage, so searching them is time lost.
    # Each library prefers its own variable to this one, so a user's choice for one still holds.
    os.environ["OMP_NUM_THREADS"] = os.environ.get("OMP_NUM_THREADS") or "1"
    # mpi4py's default asks MPI for locks, which slow some fabrics.
    os.environ.setdefault("MPI4PY_RC_THREAD_LEVEL", "funneled")
    try:
        check_installation()
    except ImportError as error:
        if launched()[1] == 0:
            print(f"distflex: error: {error}", file=sys.stderr, flush=True)
        return _BAD_INSTALLATION
    from mpi4py import MPI

    from ._parallel.abort import explain

    try:
        return _run(words, began)
    except Exception as error:
        text, status = explain(error)
        if (MPI.COMM_WORLD.rank if MPI.COMM_WORLD.size > 1 else launched()[1]) == 0:
            with contextlib.suppress(OSError):
                print(f"distflex: error: {text}", end="", file=sys.stderr, flush=True)
        return status
    finally:
        signals.hold()  # A late signal must not change the status.
        _abandon_closed_streams()


def _abandon_closed_streams() -> None:
    """Python flushes these as it exits, and changes the status if a pipe has been closed."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


if __name__ == "__main__":
    sys.exit(_main(sys.argv[1:]))
