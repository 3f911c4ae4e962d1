"""Whether the regions for which totals are given lie within the model's domain."""

from pathlib import Path

from ..._files import split_spec
from ..._files.rules import job_lines
from ..._notes import WarningNote
from ..inputs import Survey

# A region that loses less of its area than this is whole, and one that keeps less is absent.
_SLIVER = 0.01


def region_warnings(survey: Survey) -> list[str]:
    outside = {} if survey.regions is None else survey.regions.outside
    cut = {name: share for name, share in outside.items() if share > _SLIVER}
    if not cut:
        return []
    partly = [f"{name} ({share:.0%} outside)" for name, share in cut.items() if share < 1 - _SLIVER]
    wholly = [name for name, share in cut.items() if share >= 1 - _SLIVER]
    file = split_spec(survey.job["output.regions"], Path())[0].name
    text = f"Some regions of {file} reach beyond the model's domain."
    if partly:
        text += f" These totals are for the part inside only: {', '.join(partly)}."
    if wholly:
        text += f" These lie outside it, so their totals mean nothing: {', '.join(wholly)}."
    text += " List those that do not matter, as in:" + job_lines(file, ignore=list(cut)[:3])
    return [WarningNote(text)]
