"""Taking up an earlier run: what must be the same, and what is done again if it is not.

| What has changed                  | What happens                                           |
| --------------------------------- | ------------------------------------------------------ |
| The identity                      | The resume is refused.                                 |
| The questions                     | The results are worked out again, from the checkpoint. |
| A limit that had ended the run    | The iterations go on.                                  |
| Nothing, and the run had finished | Its files are left alone.                              |

_job/identity.py defines the first two.
"""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from .._errors import InputError
from .._parallel.fingerprint import agree
from .._problem.inputs import Inputs
from .._results.names import RESULT
from .._results.solution import with_mean
from .._solvers.space import Space
from .._solvers.state import Stop
from . import old_runs
from .storage.checkpoints import Checkpoints, Manifest, holds_old_error_bars

_STOPS_BY_RULE = (Stop.SPARSITY, Stop.GCV, Stop.LAMBDA, Stop.SOLUTION, Stop.DISCREPANCY)
# The saved error of the iterate is taken to be against the present truth if it is this close.
_SAME_ERROR = 1e-6


class EarlierRun:
    """The run that a directory holds, with its summary if it left one. Methods are collective."""

    def __init__(self, path: Path, summary: dict[str, Any] | None, inputs: Inputs) -> None:
        self._path = path
        self._summary = summary or {}
        self._inputs = inputs
        # Inputs that differ from an old run's exact checksums, perhaps by rounding alone.
        self._in_doubt: list[str] = []

    def stands(self) -> bool:
        """Whether it has finished, and its results are those that this job asks for."""
        summary = self._summary
        inputs = self._inputs
        if "identity" not in summary:
            return False
        is_old = "questions" not in summary
        self._compare(summary["identity"], is_old)
        if summary["status"] == "max_iterations":
            has_finished = summary["iterations"] >= inputs.settings.max_iterations
        else:
            has_finished = summary["status"] == "converged"
        if self._in_doubt or not has_finished:
            return False
        if not inputs.team.first((self._path / RESULT).exists):
            return False
        if not is_old:
            return agree(summary["questions"], inputs.questions)
        # Those releases took up saved work on error bars even if it was for another iterate.
        if inputs.team.first(lambda: holds_old_error_bars(self._path)):
            inputs.notes.append(
                "An earlier release finished this run, and may have given it stale error bars, so "
                "the results were worked out again."
            )
            return False
        return old_runs.answers_questions(self._path, summary, inputs)

    def load(self, space: Space, store: Checkpoints, warn: Callable[[str], None]) -> bool:
        """Fill the space's state from the newest checkpoint. False if there is none."""

        def check(manifest: Manifest) -> None:
            self._compare(manifest["identity"], is_old=manifest["format_version"] <= 2)

        state = space.state
        with self._inputs.team.clock("checkpoints"):
            is_loaded = store.load(state, check, warn)
        if self._in_doubt and not (is_loaded and state.iteration):
            raise self._refusal(self._in_doubt, is_old=True)
        if not is_loaded and self._summary.get("iterations"):
            warn("The earlier run left no checkpoint, so this one starts from the beginning.")
        if state.iteration or state.stop:  # Before that, the state has no count of its own.
            space.A.products = state.products
        return is_loaded

    def reconcile(self, space: Space) -> None:
        """Bring a loaded state into line with this job, once any fit is in the problem again."""
        inputs = self._inputs
        if self._in_doubt:
            if not old_runs.differs_by_rounding(self._path, self._summary, inputs, space):
                raise self._refusal(self._in_doubt, is_old=True)
            inputs.notes.append(
                f"An earlier release began this run, and kept only exact checksums. Those of "
                f"{', '.join(self._in_doubt)} differ, but the saved misfit is reproduced, so that "
                "was taken for rounding."
            )
        saved = space.state.works.get("questions")
        if saved is None:
            earlier = old_runs.stopping_keys(self._summary, inputs.job)
        else:
            earlier = saved.depends_on
        if self._is_stricter_than(earlier) and space.state.stop in _STOPS_BY_RULE:
            self._reopen(space)
        if not agree(earlier.get("output.truth"), inputs.questions.get("output.truth")):
            _renew_errors(inputs, space)

    def _compare(self, identity: Mapping[str, Any], is_old: bool) -> None:
        """Refuse another problem. `is_old` says that the identity is of format 1 or 2."""
        now = self._inputs.identity
        changed = [key for key in {**identity, **now} if not agree(identity.get(key), now.get(key))]
        if changed and not (is_old and old_runs.may_be_rounding(changed, identity, self._inputs)):
            raise self._refusal(changed, is_old)
        self._in_doubt = changed

    def _refusal(self, changed: list[str], is_old: bool) -> InputError:
        text = (
            f"Cannot resume the run in {self._path}: {', '.join(changed)} changed since it began. "
            "Undo that, or start afresh with --overwrite or another --output."
        )
        if is_old and old_runs.comes_from_files(changed, self._inputs):
            text += (
                " An earlier release began that run. If you have changed nothing, then this "
                "release corrects how the files are read, and that run was solving another problem."
            )
        return InputError(text)

    def _is_stricter_than(self, earlier: Mapping[str, Any]) -> bool:
        """Whether this job's stopping rules ask for more than the earlier run's did."""
        settings = self._inputs.settings
        dropped_rules = set(earlier.get("solver.stop_rules", ())) - set(settings.stop_rules)
        return bool(dropped_rules) or settings.tolerance < earlier.get("solver.tolerance", 0.0)

    def _reopen(self, space: Space) -> None:
        method = space.settings.method
        # These leave out their last restart when they converge, and may have no room to go on.
        if method.penalty == "WZy" and method.process != "gradient":
            raise InputError(
                f"The run in {self._path} has converged, and {space.settings.name} cannot go on "
                "from there to a stricter solver.tolerance or stopping rule. Undo that, or start "
                "afresh with --overwrite or another --output."
            )
        space.state.stop = None


def remember_questions(space: Space, inputs: Inputs) -> None:
    """Have checkpoints hold the questions, for a later `EarlierRun.reconcile`."""
    space.state.work("questions", **inputs.questions)


def _renew_errors(inputs: Inputs, space: Space) -> None:
    """The history's errors may be against another truth. Only the last can be found again."""
    state = space.state
    errors = state.history.pop("error", [])
    if inputs.truth is None or not state.iteration:
        return
    with space.uncounted():
        miss = with_mean(inputs, space.solution()) - inputs.truth.full()
    error = space.team.broadcast(space.team.norm(miss) / space.problem.truth_norm)
    if len(errors) != state.iteration or not math.isclose(errors[-1], error, rel_tol=_SAME_ERROR):
        errors = [math.nan] * (state.iteration - 1) + [error]
    state.history["error"] = errors
