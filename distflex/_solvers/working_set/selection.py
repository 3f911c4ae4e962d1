"""Picking the groups of highest priority from all ranks, without gathering the priorities."""

import numpy as np

from ..._parallel.layout import Layout
from ..penalties.groups import Groups

# Sorting by these fields puts the highest priority first, keeps each group's entries together, and
# breaks ties in the same way on any number of ranks.
_CANDIDATE = np.dtype([("minus_priority", float), ("group", np.int64), ("index", np.int64)])


def select_groups(
    layout: Layout, groups: Groups, priority: np.ndarray, least: float, room: int
) -> tuple[np.ndarray, np.ndarray]:
    """The whole groups of highest priority that fit in `room` entries. Collective.

    `priority` has a value for each of this rank's entries, the same within a group. Those below
    `least` are never taken. Returns the global indices of the chosen entries, group by group, and
    `starts`, such that group g is indices[starts[g]:starts[g + 1]].
    """
    # One entry too many shows whether the last group was cut short.
    wanted = room + 1

    def best_of(*tables: np.ndarray) -> np.ndarray:
        return np.sort(np.concatenate(tables))[:wanted]

    places = np.flatnonzero(priority >= least)
    if len(places) > wanted:
        values = priority[places]
        cutoff = np.partition(values, -wanted)[-wanted]
        places = places[values >= cutoff]
    candidates = np.empty(len(places), _CANDIDATE)
    candidates["minus_priority"] = -priority[places]
    candidates["index"] = _global_indices(layout, places)
    candidates["group"] = groups.labels(places, candidates["index"])

    chosen = layout.team.fold(best_of(candidates), best_of)
    if len(chosen) > room:
        chosen = chosen[chosen["group"] != chosen["group"][-1]]
    chosen = chosen[np.lexsort((chosen["index"], chosen["group"]))]
    _, starts = np.unique(chosen["group"], return_index=True)
    return chosen["index"].copy(), np.append(starts, len(chosen))


def _global_indices(layout: Layout, places: np.ndarray) -> np.ndarray:
    """The indices in the whole vector of these places in this rank's share."""
    outer, within = np.divmod(places, max(layout.local_size // layout.outer, 1))
    return (outer * layout.length + layout.start) * layout.inner + within
