"""What is said of a job before it is solved: its size, and its need of memory. A dry run is no
more than this."""

from .._errors import InputError
from .._job.job import Job
from .._notes import warnings_among
from .._parallel.memory import available_per_rank
from .._parallel.team import Team
from .._problem.checks import check_survey
from .._problem.inputs import Survey
from .._results.screen import Screen, size_text
from .forecast import Forecast, forecast
from .route import choose_route
from .sources import survey_job


def describe(inputs: Survey, ranks: int) -> str:
    heading = (
        f"distflex: {inputs.job.name}: {inputs.plan.data.size:,} observations, "
        f"{inputs.plan.unknowns.size:,} unknowns, method {inputs.settings.name}, "
        f"{ranks} {'rank' if ranks == 1 else 'ranks'}"
    )
    return "\n  ".join([heading, *inputs.account])


def memory_shortage(inputs: Survey, need: Forecast, available: float) -> str | None:
    """What to tell the user if the run may not fit in the bytes that are available to a rank."""
    if need.peak <= available:
        return None
    text = (
        f"This run may need {size_text(need.peak)} of memory a rank, but there is only "
        f"{size_text(available)}, so it will not fit"
    )
    if need.per_iteration:
        last = inputs.settings.max_iterations - (need.peak - available) / need.per_iteration
        if last >= 1:
            text += f" beyond iteration {last:.0f}"
    if not inputs.job.sites:
        return f"{text}. Use more nodes, or a restarted method."
    if inputs.job["solver.coarsen"] is None:
        return f"{text}. Use more nodes, or coarsen the footprints: solver.coarsen = 2500."
    return f"{text}. Use more nodes, or lower solver.coarsen."


def refuse_warnings(warnings: list[str], consequence: str) -> None:
    """What --strict does. Every rank has the same warnings, so all raise or none does."""
    if warnings:
        listed = "".join(f"\n  {warning}" for warning in warnings)
        raise InputError(f"{consequence}, and --strict allows no warning:{listed}")


def dry_run(job: Job, team: Team, ranks: int, strict: bool = False) -> None:
    """Check the inputs and print the plan for so many ranks. Nothing is built or written."""
    team.is_planning = True
    inputs = survey_job(job, team, lambda: None)
    inputs.notes.extend(check_survey(inputs))
    # Other ranks will run elsewhere, so the most that one could have is a whole node like this.
    available = available_per_rank(team, alone=ranks != team.size)
    inputs = choose_route(inputs, ranks, available)
    need = forecast(inputs, ranks)
    shortage = memory_shortage(inputs, need, available)
    warnings = warnings_among(inputs.notes)

    memory = f"peak memory per rank: {size_text(need.peak)}"
    if need.per_iteration:
        memory += (
            f" if all {inputs.settings.max_iterations} iterations are needed; each adds "
            f"{size_text(need.per_iteration)}"
        )
    lines = [
        describe(inputs, ranks),
        memory,
        f"checkpoint size: {size_text(need.checkpoint)}; leave room for three",
    ]
    lines += [f"note: {note}" for note in inputs.notes if note not in warnings]
    lines += [f"warning: {warning}" for warning in warnings]
    if shortage:
        lines.append(f"warning: {shortage}")
    if shortage or warnings:
        lines.append("The inputs can be read. Nothing was solved.")
    else:
        lines.append("The inputs are in order. Nothing was solved.")
    Screen(team.rank == 0).say("\n".join(lines))
    if strict:
        refuse_warnings(warnings, "Nothing was solved")
