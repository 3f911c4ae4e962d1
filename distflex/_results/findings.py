"""A summary's tables, as lines for the screen."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from .totals import MEAN_COLUMNS, TOTAL_COLUMNS

_MOST_ROWS = 15


def findings(summary: Mapping[str, Any]) -> Iterator[str]:
    verdict = summary.get("verdict", {})
    if "chi2_range" in verdict:
        low, high = verdict["chi2_range"]
        yield (
            f"chi2 with the prior's term {verdict['chi2_with_prior']:.3g}, "
            f"expected {low:.2f} to {high:.2f}"
        )
    if "autocorrelation" in verdict:
        yield f"correlation of successive residuals {verdict['autocorrelation']:.2f}"
    yield from _table("fitted", summary.get("fit", {}), ("value", "sd"))
    sites = {
        name + " (held out)" * site["holdout"]: site
        for name, site in summary.get("sites", {}).items()
    }
    yield from _table(
        "site", sites, ("used", "bias_before", "bias_after", "rms_before", "rms_after")
    )
    yield from _table("offset", summary.get("background", {}), ("mean", "sd"))
    totals = summary.get("totals", {})
    in_mass = any("total" in total for total in totals.values())
    if in_mass or len(totals) > _MOST_ROWS:
        size = "total" if in_mass else "mean"
        totals = dict(sorted(totals.items(), key=lambda item: -abs(item[1][size])))
    yield from _table(
        *(("Tg/yr", totals, TOTAL_COLUMNS) if in_mass else ("region", totals, MEAN_COLUMNS))
    )


def _table(title: str, rows: Mapping[str, Any], columns: Sequence[str]) -> Iterator[str]:
    if not rows:
        return
    lines = [(title, *columns)]
    for name, row in list(rows.items())[:_MOST_ROWS]:
        cells = ("-" if row[column] is None else f"{row[column]:.6g}" for column in columns)
        lines.append((name if len(name) <= 40 else name[:37] + "...", *cells))
    width = max(len(line[0]) for line in lines)
    for name, *figures in lines:
        yield f"{name:<{width}} " + " ".join(f"{figure:>14}" for figure in figures)
    if len(rows) > _MOST_ROWS:
        yield f"and {len(rows) - _MOST_ROWS} more, in summary.json"
