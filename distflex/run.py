"""The command: `mpiexec -n 64 distflex job.toml`, or `python -m distflex.run job.toml`.

Nothing here is public. The slow imports wait until signals are held and the installation checked.
"""

import argparse
import contextlib
import gc
import math
import os
import re
import sys
import time
from pathlib import Path

from ._errors import InputError
from ._installation import check_installation
from ._parallel.launcher import check_launcher, launched
from ._run import signals
from ._run.flags import FlagParser

_FINISHED = 0
_BAD_INSTALLATION = 2
_STOPPED = 75
# A launcher kills all ranks once one has failed, so the others leave the first this long to report.
_FIRST_RANK_SECONDS = 2

# Zero in any unit or form, such as "0", "0s" or "00:00:00".
_ZERO_TIME = re.compile(r"[0.:]+ *[a-z]*")


def _parser(examples: dict[str, str]) -> FlagParser:
    listed = "".join(f"  {name:<18}{summary}\n" for name, summary in examples.items())
    parser = FlagParser(
        prog="distflex",
        description="Solve a linear inverse problem. With no job, solve the built-in example.\n"
        "For N ranks, run mpiexec -n N distflex. python -m distflex.run is the same command.",
        epilog=f"examples:\n{listed}\n"
        "exit status: 0 finished, 2 bad job or input, 75 stopped (use --resume), 1 other",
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
        max_time = time_limit(arguments.max_time, "--max-time")
        if _ZERO_TIME.fullmatch(arguments.stall_time or ""):
            stall_time: float | None = math.inf
        else:
            stall_time = time_limit(arguments.stall_time, "--stall-time")
        if arguments.dry_run:
            dry_run(job, team, arguments.ranks or team.size, arguments.strict)
            return _FINISHED
        options = Options(
            directory=(arguments.output or job.directory()).absolute(),
            resume=arguments.resume,
            overwrite=arguments.overwrite,
            max_time=max_time,
            began=began,
            verbose=True,
            is_watched=True,
            stall_time=stall_time,
            strict=arguments.strict,
        )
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
        else:
            time.sleep(_FIRST_RANK_SECONDS)
        return _BAD_INSTALLATION
    from mpi4py import MPI

    from ._parallel.abort import explain

    try:
        return _run(words, began)
    except Exception as error:
        text, status = explain(error)
        # Under another MPI's launcher, every process is rank 0 of a world of its own.
        rank = MPI.COMM_WORLD.rank if MPI.COMM_WORLD.size > 1 else launched()[1]
        if rank == 0:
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


def _command() -> int:
    """The installed command. As under `python -m`, a model.factory may be in the working folder."""
    sys.path.insert(0, os.getcwd())
    return _main(sys.argv[1:])


if __name__ == "__main__":
    sys.exit(_main(sys.argv[1:]))
