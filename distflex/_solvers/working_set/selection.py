"""Choosing the working set: the support, and the groups on which the data pull hardest."""

import numpy as np

from ..._parallel.layout import Layout
from ..penalties.groups import Groups


def select(
    layout: Layout, groups: Groups, priority: np.ndarray, least: float, room: int
) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the whole groups of highest priority, at least `least`, that fit in `room`
    entries; and where each group starts among them. Ties go the same way on any rank count."""

    def best(*tables: np.ndarray) -> np.ndarray:
        table = np.concatenate(tables)
        return np.sort(table)[: room + 1]

    places = np.flatnonzero(priority >= least)
    if len(places) > room + 1:
        values = priority[places]
        places = places[values >= np.partition(values, -room - 1)[-room - 1]]
    table = np.empty(len(places), [("rank", float), ("label", np.int64), ("index", np.int64)])
    table["rank"], table["index"] = -priority[places], _indices(layout, places)
    table["label"] = groups.labels(places, table["index"])
    table = layout.team.fold(best(table), best)
    if len(table) > room:  # The last group may have been cut short.
        table = table[table["label"] != table["label"][-1]]
    table = table[np.lexsort((table["index"], table["label"]))]
    starts = np.unique(table["label"], return_index=True)[1]
    return table["index"].copy(), np.append(starts, len(table))


def _indices(layout: Layout, places: np.ndarray) -> np.ndarray:
    outer, within = np.divmod(places, max(layout.local_size // layout.outer, 1))
    return (outer * layout.length + layout.start) * layout.inner + within
