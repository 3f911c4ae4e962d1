"""Running a job from start to end. The command and the Python functions both come here."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc
from threadpoolctl import ThreadpoolController

from .._errors import InputError
from .._job.inherit import inherit
from .._job.job import Job
from .._notes import warnings_among
from .._parallel.fingerprint import agree
from .._parallel.launcher import check_petsc
from .._parallel.memory import available_per_rank
from .._parallel.team import PATIENCE, Team
from .._problem.inputs import Inputs, Survey, build
from .._results.names import RESULT, RESULT_FORMAT, SUMMARY
from .._results.outcome import Outcome, conclude
from .._results.screen import Screen, size_text
from .._results.summary import summarise
from .._solvers.loop import iterate, make_space
from .._solvers.space import Space
from .._solvers.state import Stop
from . import watchdog
from .fitting import fit_parameters
from .forecast import Forecast, forecast
from .sources import survey_job
from .storage.checkpoints import Checkpoints, newest_checkpoint
from .storage.directory import RunDirectory
from .storage.files import write_json
from .storage.publish import publish, read_back
from .storage.roll import call_roll
from .supervisor import Interrupted, Options, Supervisor

# The variables by which a user chooses the threads of one library. OMP_NUM_THREADS serves for all.
_THREAD_SETTINGS = {
    "openblas": ("OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS"),
    "mkl": ("MKL_NUM_THREADS",),
    "blis": ("BLIS_NUM_THREADS",),
    "flexiblas": ("FLEXIBLAS_NUM_THREADS",),
    "openmp": (),
}


@contextmanager
def teamwork(comm: MPI.Intracomm) -> Iterator[Team]:
    """A team that fails as one, with one BLAS thread a rank unless the user chose otherwise."""
    check_petsc(PETSc.ScalarType)
    unchosen = [
        library
        for library, names in _THREAD_SETTINGS.items()
        if not any(os.environ.get(name) for name in (*names, "OMP_NUM_THREADS"))
    ]
    team = Team(comm)
    try:
        libraries = ThreadpoolController().select(internal_api=unchosen)
        with libraries.limit(limits=1), team.together(PATIENCE):
            yield team
    finally:
        team.close()


class Run:
    """One start of a job. With `wants_fields`, the outcome has them even if nothing was written."""

    def __init__(self, job: Job, options: Options, team: Team, wants_fields: bool) -> None:
        self.job, self.options, self.team, self.wants_fields = job, options, team, wants_fields
        self.screen = Screen(options.verbose and team.rank == 0)
        every = job.get("output.checkpoint_every", "10min")
        self.supervisor = Supervisor(team, options, every, self.screen)
        self.directory = None if options.directory is None else RunDirectory(options.directory)
        self.inputs: Inputs | None = None

    def execute(self) -> Outcome:
        if self.options.resume and self.options.overwrite:
            raise InputError("--resume and --overwrite contradict each other. Choose one.")
        # The lock outlives PETSc's objects.
        with ExitStack() as lock, ExitStack() as cleanup, self.team.together(PATIENCE):
            if self.directory is not None:
                lock.callback(self.directory.release)
            earlier = self._enter_directory()
            self._watch(lock)
            try:
                with self.team.clock("loading"):
                    space = self._load(cleanup)
                # A space pauses between iterations, or else in a start that cannot be saved.
                space.pause = lambda: self.supervisor.pause(
                    space if space.state.iteration else None
                )
                outcome = self._finished(earlier) or self._solve(space, earlier)
            except Interrupted as stopped:
                if stopped.space is None:
                    outcome = self._interrupted_early(earlier)
                else:
                    outcome = self._interrupted(stopped.space, Stop.INTERRUPTED)
        self.screen.report(outcome.summary, self.options.directory)
        if self.options.strict and outcome.summary["status"] != "interrupted":
            refuse_warnings(outcome.summary["warnings"], "The results were written")
        return outcome

    def _enter_directory(self) -> dict[str, Any] | None:
        """Take the lock. Returns the summary of the run to resume, if it left one."""
        directory, options = self.directory, self.options
        if directory is None:
            return None
        for warning in self.team.first(directory.acquire):
            self.screen.warn(warning)
        if not (options.resume or options.overwrite) and self.team.first(directory.holds_run):
            raise InputError(
                f"{directory.path} holds an earlier run. Continue it with --resume, replace it "
                "with --overwrite, or choose another directory with --output."
            )
        if not options.resume:
            return None
        earlier = self.team.first(directory.summary)
        newest, saved = self.team.first(lambda: newest_checkpoint(directory.path))
        self.job.inherited = inherit(self.job, saved or (earlier or {}).get("identity", {}))
        if newest is not None:
            watchdog.advise(f"The last good checkpoint is {newest}. Run again with --resume.")
        return earlier

    def _watch(self, lock: ExitStack) -> None:
        """Check that all ranks share the directory, and start the watchdog."""
        if self.directory is None:
            return
        options, path = self.options, self.directory.path
        roll, fault = call_roll(self.team, path)
        if fault and self.supervisor.saves:
            raise InputError(
                f"Every rank writes its checkpoints in {path}, but {fault}. Choose a directory on "
                "a file system that all nodes share with --output, or do without checkpoints: "
                "--set output.checkpoint_every=false."
            )
        if fault:
            self.screen.warn(f"Not all ranks can write in {path}, so this run cannot be resumed.")
        if options.is_watched:
            deadline = options.max_time and options.began + options.max_time
            watchdog.start(self.team, None if fault else roll, options.stall_time, deadline)
            lock.callback(watchdog.carry_on_without_files)

    def _load(self, cleanup: ExitStack) -> Space:
        self.supervisor.pause()
        found = survey_job(self.job, self.team, self.supervisor.pause)
        self.screen.say(describe(found, self.team.size))
        self._warn_of_memory(found)
        inputs = self.inputs = self.supervisor.inputs = build(found, cleanup)
        if self.options.strict:
            refuse_warnings(warnings_among(inputs.notes), "Nothing was solved")
        return make_space(inputs.problem, inputs.settings)

    def _warn_of_memory(self, inputs: Survey) -> None:
        if text := _shortage(
            inputs, forecast(inputs, self.team.size), available_per_rank(self.team)
        ):
            inputs.notes.append(text)
            self.screen.warn(text)

    def _finished(self, earlier: dict[str, Any] | None) -> Outcome | None:
        """The earlier run, if it is to be left alone."""
        inputs, directory = self.inputs, self.directory
        if earlier is None or inputs is None or directory is None or "identity" not in earlier:
            return None
        self._require_same(earlier["identity"])
        cap_stands = earlier["iterations"] >= inputs.settings.max_iterations
        done = earlier["status"] in ("converged", "max_iterations" if cap_stands else None)
        if not done or not self.team.first((directory.path / RESULT).exists):
            return None
        earlier.setdefault("warnings", [])  # The first releases wrote none.
        self.screen.say("This run has already finished; nothing was changed.")
        return read_back(directory.path, inputs, earlier) if self.wants_fields else Outcome(earlier)

    def _solve(self, space: Space, earlier: dict[str, Any] | None) -> Outcome:
        inputs, supervisor, directory, state = (
            self.inputs,
            self.supervisor,
            self.directory,
            space.state,
        )
        assert inputs is not None
        if directory is not None:
            supervisor.use(store := Checkpoints(directory.path, space.A.unknowns, space.A.data))
            if self.options.overwrite:
                self.team.first(directory.clear)
            elif self.options.resume:
                self._resume(space, store, earlier)

        def pause(progress: str) -> None:
            self.screen.phase(progress)
            supervisor.pause(space)

        fit_parameters(inputs, space, pause)
        supervisor.begin_steps()
        iterate(space, supervisor)
        assert state.stop is not None
        if state.stop.status == "interrupted":
            supervisor.save(space)
            return self._interrupted(space, state.stop)
        supervisor.secure(space, state.stop is Stop.MAX_ITERATIONS or inputs.regions is not None)
        outcome = conclude(inputs, space, pause)
        if directory is not None:
            supervisor.secure(space)
            publish(directory, inputs, outcome)
        return outcome

    def _resume(self, space: Space, store: Checkpoints, earlier: dict[str, Any] | None) -> None:
        def warn(text: str) -> None:
            assert self.inputs is not None
            self.inputs.notes.append(text)
            self.screen.warn(text)

        state = space.state
        with self.team.clock("checkpoints"):
            found = store.load(state, lambda saved: self._require_same(saved["identity"]), warn)
        if found:
            if state.iteration or state.stop:  # Before that, the state has no count of its own.
                space.A.products = state.products
            self.supervisor.note_saved(space)
            self.screen.say(f"Resuming after iteration {state.iteration}.")
        elif earlier is not None and earlier["iterations"]:
            warn("The earlier run left no checkpoint, so this one starts from the beginning.")

    def _require_same(self, theirs: dict[str, Any]) -> None:
        assert self.inputs is not None
        ours = self.inputs.identity
        changed = [key for key in {**theirs, **ours} if not agree(theirs.get(key), ours.get(key))]
        if changed:
            raise InputError(
                f"Cannot resume the run in {self.options.directory}: {', '.join(changed)} changed "
                "since it began. Undo that, or start afresh with --overwrite or another --output."
            )

    def _interrupted(self, space: Space, stop: Stop) -> Outcome:
        inputs, directory = self.inputs, self.directory
        assert inputs is not None
        space.state.stop = space.state.stop or stop
        summary = summarise(inputs, space, stop)
        if directory is not None:
            self.team.first(lambda: write_json(directory.path / SUMMARY, summary))
        outcome = conclude(inputs, space, None) if self.wants_fields else Outcome(summary)
        outcome.summary = summary
        return outcome

    def _interrupted_early(self, earlier: dict[str, Any] | None) -> Outcome:
        """Stopped while loading: whatever the directory holds is as good as it was."""
        summary = {
            "format_version": RESULT_FORMAT,
            "status": "interrupted",
            "reason": f"{Stop.INTERRUPTED.value} while it was loading its inputs",
            **{
                key: (earlier or {}).get(key, 0)
                for key in ("iterations", "products", "solve_seconds")
            },
            "ranks": self.team.size,
            "notes": [],
            "warnings": [],
        }
        directory = self.directory
        if directory is not None and not self.team.first(directory.holds_run):
            self.team.first(lambda: write_json(directory.path / SUMMARY, summary))
        return Outcome(summary)


def refuse_warnings(warnings: list[str], consequence: str) -> None:
    """What --strict does. Every rank has the same warnings, so all raise or none does."""
    if warnings:
        listed = "".join(f"\n  {warning}" for warning in warnings)
        raise InputError(f"{consequence}, and --strict allows no warning:{listed}")


def describe(inputs: Survey, ranks: int) -> str:
    return (
        f"distflex: {inputs.job.name}: {inputs.plan.data.size:,} observations, "
        f"{inputs.plan.unknowns.size:,} unknowns, method {inputs.settings.name}, "
        f"{ranks} rank{'s' * (ranks > 1)}"
    ) + "".join(f"\n  {line}" for line in inputs.account)


def _shortage(inputs: Survey, need: Forecast, there: float) -> str | None:
    if need.peak <= there:
        return None
    text = (
        f"This run may need {size_text(need.peak)} of memory a rank, but there is only "
        f"{size_text(there)}, so it will not fit"
    )
    if need.per_iteration:
        fitting = inputs.settings.max_iterations - (need.peak - there) / need.per_iteration
        text += f" beyond iteration {fitting:.0f}" if fitting >= 1 else ""
    return f"{text}. Use more nodes, or a restarted method."


def dry_run(job: Job, team: Team, ranks: int, strict: bool = False) -> None:
    """Check the inputs and print the plan. Nothing is built or written."""
    team.is_planning = True
    inputs = survey_job(job, team, lambda: None)
    need, cap = forecast(inputs, ranks), inputs.settings.max_iterations
    lines = [describe(inputs, ranks), f"peak memory per rank: {size_text(need.peak)}"]
    if need.per_iteration:
        lines[-1] += (
            f" if all {cap} iterations are needed; each adds {size_text(need.per_iteration)}"
        )
    lines += [f"checkpoint size: {size_text(need.checkpoint)}; leave room for three"]
    warnings = warnings_among(inputs.notes)
    lines += [f"note: {note}" for note in inputs.notes if note not in warnings]
    lines += [f"warning: {warning}" for warning in warnings]
    # Other ranks will run elsewhere, so the most that one could have is a whole node like this.
    there = available_per_rank(team, alone=ranks != team.size)
    if shortage := _shortage(inputs, need, there):
        lines += [f"warning: {shortage}", "The inputs can be read. Nothing was solved."]
    elif warnings:
        lines += ["The inputs can be read. Nothing was solved."]
    else:
        lines += ["The inputs are in order. Nothing was solved."]
    Screen(team.rank == 0).say("\n".join(lines))
    if strict:
        refuse_warnings(warnings, "Nothing was solved")
