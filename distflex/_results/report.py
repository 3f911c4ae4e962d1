"""A summary as lines of text, for the screen at the end of a run."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from .totals import MEAN_COLUMNS, TOTAL_COLUMNS

# These keep a table within one screen. summary.json has all of it.
_MOST_ROWS = 15
_LONGEST_NAME = 40
_FIGURE_WIDTH = 14

_SITE_COLUMNS = ("used", "bias_before", "bias_after", "rms_before", "rms_after")


def report_lines(summary: Mapping[str, Any], directory: Path | None) -> Iterator[str]:
    """The warnings come last, where the user is sure to see them."""
    yield (
        f"{summary['status']} after {summary['iterations']} iterations and "
        f"{summary['products']} products, in {summary['solve_seconds']:.1f} s"
    )
    for line in _details(summary):
        yield f"  {line}"
    if directory is not None:
        yield from _whereabouts(summary["status"], directory)
    for warning in summary["warnings"]:
        yield f"warning: {warning}"


def _details(summary: Mapping[str, Any]) -> Iterator[str]:
    yield summary["reason"]
    figures = [
        f"{name} {summary[name]:.6g}"
        for name in ("lambda", "alpha", "chi2", "error", "dofs")
        if summary.get(name) is not None
    ]
    if figures:
        yield ", ".join(figures)
    if summary.get("anomalies") is not None:
        yield f"cells flagged as anomalies: {summary['anomalies']}"
    yield from _verdict(summary.get("verdict", {}))
    yield from _table("fitted", summary.get("fit", {}), ("value", "sd"))
    yield from _sites(summary.get("sites", {}))
    yield from _table("offset", summary.get("background", {}), ("mean", "sd"))
    yield from _totals(summary.get("totals", {}))
    yield from _sectors(summary.get("sectors", {}))
    for note in summary["notes"]:
        if note not in summary["warnings"]:
            yield f"note: {note}"


def _whereabouts(status: str, directory: Path) -> Iterator[str]:
    if status == "interrupted":
        yield f"The work so far is in {directory}. Run again with --resume."
        return
    if status == "max_iterations":
        yield "  To go on, raise solver.max_iterations and run again with --resume."
    files = sorted(path.name for path in directory.glob("[!.]*.*"))
    yield f"Results are in {directory}: {', '.join(files)}"


def _verdict(verdict: Mapping[str, Any]) -> Iterator[str]:
    if "chi2_range" in verdict:
        low, high = verdict["chi2_range"]
        yield (
            f"chi2 with the prior's term {verdict['chi2_with_prior']:.3g}, "
            f"expected {low:.2f} to {high:.2f}"
        )
    if "autocorrelation" in verdict:
        yield f"correlation of successive residuals {verdict['autocorrelation']:.2f}"


def _sites(sites: Mapping[str, Any]) -> Iterator[str]:
    rows = {}
    for name, site in sites.items():
        label = f"{name} (held out)" if site["holdout"] else name
        rows[label] = site
    yield from _table("site", rows, _SITE_COLUMNS)


def _totals(totals: Mapping[str, Any]) -> Iterator[str]:
    """In Tg a year where that is known, and otherwise as means."""
    if any("total" in row for row in totals.values()):
        yield from _table("Tg/yr", _largest_first(totals, "total"), TOTAL_COLUMNS)
    elif len(totals) > _MOST_ROWS:
        yield from _table("region", _largest_first(totals, "mean"), MEAN_COLUMNS)
    else:
        yield from _table("region", totals, MEAN_COLUMNS)


def _sectors(sectors: Mapping[str, Any]) -> Iterator[str]:
    """Each sector in the whole domain, if that is a region, and otherwise in every region."""
    rows = {}
    for sector, regions in sectors.items():
        if "all" in regions:
            rows[sector] = regions["all"]
        else:
            rows |= {f"{sector} in {region}": row for region, row in regions.items()}
    if any("total" in row for row in rows.values()):
        yield from _table("sector, Tg/yr", rows, TOTAL_COLUMNS)
    else:
        yield from _table("sector", rows, MEAN_COLUMNS)


def _largest_first(rows: Mapping[str, Any], column: str) -> dict[str, Any]:
    names = sorted(rows, key=lambda name: -abs(rows[name][column]))
    return {name: rows[name] for name in names}


def _table(title: str, rows: Mapping[str, Any], columns: Sequence[str]) -> Iterator[str]:
    if not rows:
        return
    lines = [(title, list(columns))]
    for name in list(rows)[:_MOST_ROWS]:
        lines.append((_shortened(name), [_figure(rows[name][column]) for column in columns]))
    name_width = max(len(name) for name, _ in lines)
    for name, figures in lines:
        padded = [figure.rjust(_FIGURE_WIDTH) for figure in figures]
        yield " ".join([name.ljust(name_width), *padded])
    if len(rows) > _MOST_ROWS:
        yield f"and {len(rows) - _MOST_ROWS} more, in summary.json"


def _shortened(name: str) -> str:
    if len(name) <= _LONGEST_NAME:
        return name
    return name[: _LONGEST_NAME - len("...")] + "..."


def _figure(value: float | None) -> str:
    return "-" if value is None else f"{value:.6g}"
