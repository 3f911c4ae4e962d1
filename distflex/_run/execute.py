"""Running a job from start to end. The command and the Python functions both come here."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc
from threadpoolctl import ThreadpoolController

from .._errors import InputError
from .._job.inherit import inherit
from .._job.job import Job
from .._notes import warnings_among
from .._parallel.launcher import check_petsc
from .._parallel.memory import available_per_rank
from .._parallel.team import PATIENCE, Team
from .._problem.checks import check_data, check_survey
from .._problem.inputs import Inputs, Survey, build
from .._results.names import RESULT_FORMAT, SUMMARY
from .._results.outcome import Outcome, conclude
from .._results.screen import Screen
from .._results.summary import summarise
from .._solvers.fits.passes import Passes
from .._solvers.loop import iterate, make_space
from .._solvers.space import Space
from .._solvers.state import Stop
from . import signals, watchdog
from .fitting import fit_parameters
from .forecast import forecast
from .planning import describe, memory_shortage, refuse_warnings
from .refitting import OutlierWatch, make_passes, needs_passes, without_outliers
from .resuming import EarlierRun, remember_questions
from .route import choose_route, confirm_route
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
    signals.survive_closed_pipes()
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
        self.job = job
        self.options = options
        self.team = team
        self.wants_fields = wants_fields
        self.screen = Screen(options.verbose and team.rank == 0)
        self.supervisor = Supervisor(team, options, job.get("output.checkpoint_every"), self.screen)
        self.directory = None if options.directory is None else RunDirectory(options.directory)
        # The summary of the run that is being resumed, if it left one.
        self._earlier_summary: dict[str, Any] | None = None
        self._earlier_method: str | None = None

    def execute(self) -> Outcome:
        if self.options.resume and self.options.overwrite:
            raise InputError("--resume and --overwrite contradict each other. Choose one.")
        # The lock outlives PETSc's objects.
        with ExitStack() as lock, ExitStack() as cleanup, self.team.together(PATIENCE):
            if self.directory is not None:
                lock.callback(self.directory.release)
                self._enter(self.directory)
                self._watch(self.directory, lock)
            try:
                with self.team.clock("loading"):
                    inputs, space = self._load(cleanup)
                outcome = self._carry_out(inputs, space)
            except Interrupted as stopped:
                if stopped.space is None:
                    outcome = self._interrupted_early()
                else:
                    outcome = self._interrupted(inputs, stopped.space, Stop.INTERRUPTED)
        self.screen.report(outcome.summary, self.options.directory)
        if self.options.strict and outcome.summary["status"] != "interrupted":
            refuse_warnings(outcome.summary["warnings"], "The results were written")
        return outcome

    def _enter(self, directory: RunDirectory) -> None:
        """Take the lock, and see what the directory holds."""
        for warning in self.team.first(directory.acquire):
            self.screen.warn(warning)
        if self.options.overwrite:
            watchdog.advise("Nothing has been replaced yet. Run again with --overwrite.")
        elif self.options.resume:
            self._earlier_summary = self.team.first(directory.summary)
            newest, identity = self.team.first(lambda: newest_checkpoint(directory.path))
            identity = identity or (self._earlier_summary or {}).get("identity", {})
            self.job.inherited = inherit(self.job, identity)
            self._earlier_method = identity.get("solver.method")
            if newest is not None:
                watchdog.advise(f"The last good checkpoint is {newest}. Run again with --resume.")
        elif self.team.first(directory.holds_run):
            raise InputError(
                f"{directory.path} holds an earlier run. Continue it with --resume, replace it "
                "with --overwrite, or choose another directory with --output."
            )

    def _watch(self, directory: RunDirectory, lock: ExitStack) -> None:
        """Check that all ranks share the directory, and start the watchdog."""
        options = self.options
        path = directory.path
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
            deadline = None if options.max_time is None else options.began + options.max_time
            watchdog.start(self.team, None if fault else roll, options.stall_time, deadline)
            lock.callback(watchdog.carry_on_without_files)

    def _load(self, cleanup: ExitStack) -> tuple[Inputs, Space]:
        team = self.team
        self.supervisor.pause()
        found = survey_job(self.job, team, self.supervisor.pause, self.screen.phase)
        iterative_method = found.settings.name
        available = available_per_rank(team)
        has_callback = self.options.callback is not None
        found = choose_route(found, team.size, available, self._earlier_method, has_callback)
        self.screen.say(describe(found, team.size))
        shortage = memory_shortage(found, forecast(found, team.size), available)
        if shortage:
            self._warn(found, shortage)
        inputs = build(found, cleanup)
        if self._earlier_method is None:
            inputs = confirm_route(inputs, iterative_method)
        inputs.notes.extend(check_survey(found) + check_data(inputs))
        self.supervisor.inputs = inputs
        if self.options.strict:
            refuse_warnings(warnings_among(inputs.notes), "Nothing was solved")
        space = make_space(inputs.problem, inputs.settings)
        # A space pauses between iterations, or else in a start that cannot be saved.
        space.pause = lambda: self.supervisor.pause(space if space.state.iteration else None)
        return inputs, space

    def _carry_out(self, inputs: Inputs, space: Space) -> Outcome:
        """Start or resume, as the options say."""
        directory = self.directory
        if directory is None:
            return self._solve(inputs, space, None)
        store = Checkpoints(directory.path, space.A.unknowns, space.A.data)
        self.supervisor.use(store)
        if self.options.overwrite:
            self._clear(directory)
        if not self.options.resume:
            return self._solve(inputs, space, None)

        earlier = EarlierRun(directory.path, self._earlier_summary, inputs)
        if earlier.stands():
            return self._left_alone(directory, inputs)
        if not earlier.load(space, store, lambda text: self._warn(inputs, text)):
            return self._solve(inputs, space, None)
        self.supervisor.note_saved(space)
        self.screen.say(f"Resuming after iteration {space.state.iteration}.")
        return self._solve(inputs, space, earlier)

    def _solve(self, inputs: Inputs, space: Space, resumed: EarlierRun | None) -> Outcome:
        """Fit, iterate, and work out the results. Each phase skips what the state already holds."""
        supervisor = self.supervisor

        def pause(progress: str) -> None:
            self.screen.phase(progress)
            supervisor.pause(space)

        space.report = pause
        if not inputs.job["data.outliers"]:
            fit_parameters(inputs, space, pause)
        if needs_passes(inputs, space):
            space = self._in_passes(inputs, space, pause)
        if resumed is not None:
            resumed.reconcile(space)
        remember_questions(space, inputs)
        supervisor.begin_steps()
        if not isinstance(space, Passes):
            watch = OutlierWatch(inputs, supervisor)
            iterate(space, watch)
            if watch.was_misled(space):
                space = self._in_passes(inputs, space, pause)
        if isinstance(space, Passes):
            space.run(supervisor)
            inputs = without_outliers(inputs, space)
        stop = space.state.stop
        assert stop is not None
        if stop.status == "interrupted":
            supervisor.save(space)
            return self._interrupted(inputs, space, stop)
        # With the last iterate saved, a later start can go on from it, or ask new questions of it.
        supervisor.secure(space, always=not supervisor.has_saved(space))
        outcome = conclude(inputs, space, pause)
        if self.directory is not None:
            supervisor.secure(space)
            publish(self.directory, inputs, outcome)
        return outcome

    def _in_passes(self, inputs: Inputs, plain: Space, pause: Callable[[str], None]) -> Passes:
        passes = make_passes(inputs, plain, pause)
        passes.pause = lambda: self.supervisor.pause(passes)
        passes.report = pause
        passes.open()
        return passes

    def _clear(self, directory: RunDirectory) -> None:
        self.team.first(directory.clear)
        watchdog.advise("There is no checkpoint yet. Run again with --resume.")

    def _warn(self, inputs: Survey, text: str) -> None:
        inputs.notes.append(text)
        self.screen.warn(text)

    def _left_alone(self, directory: RunDirectory, inputs: Inputs) -> Outcome:
        summary = self._earlier_summary
        assert summary is not None
        summary.setdefault("warnings", [])  # The first releases wrote none.
        self.screen.say("This run has already finished; nothing was changed.")
        if self.wants_fields:
            return read_back(directory.path, inputs, summary)
        return Outcome(summary)

    def _interrupted(self, inputs: Inputs, space: Space, stop: Stop) -> Outcome:
        directory = self.directory
        space.state.stop = space.state.stop or stop
        summary = summarise(inputs, space, stop)
        if directory is not None:
            self.team.first(lambda: write_json(directory.path / SUMMARY, summary))
        if not self.wants_fields:
            return Outcome(summary)
        outcome = conclude(inputs, space, None)
        outcome.summary = summary
        return outcome

    def _interrupted_early(self) -> Outcome:
        """Stopped with nothing new to save. A run that was being resumed is as good as it was."""
        earlier = self._earlier_summary or {}
        summary = {
            "format_version": RESULT_FORMAT,
            "status": "interrupted",
            "reason": f"{Stop.INTERRUPTED.value} while it was loading its inputs",
            "iterations": earlier.get("iterations", 0),
            "products": earlier.get("products", 0),
            "solve_seconds": earlier.get("solve_seconds", 0),
            "ranks": self.team.size,
            "notes": [],
            "warnings": [],
        }
        directory = self.directory
        if directory is None:
            return Outcome(summary)
        if self.options.overwrite:
            # The user is told to resume, and that must take up this job, not the one it replaces.
            self._clear(directory)
        if not self.team.first(directory.holds_run):
            self.team.first(lambda: write_json(directory.path / SUMMARY, summary))
        return Outcome(summary)
