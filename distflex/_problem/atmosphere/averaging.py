"""data.average: several footprints of a site, and their observations, as one observation."""

from dataclasses import dataclass

import numpy as np

from ..._grid.dates import shown
from ..._grid.periods import SLACK
from ..._job.job import Job
from .network import Network


@dataclass(frozen=True)
class Averaging:
    """The model's row for an observation is the sum of its footprints, and its gain divides by
    their number. That number is known only once they are read, since some may be all NaN."""

    row: np.ndarray  # for each footprint of the network, its observation
    first: np.ndarray  # for each observation, its first footprint
    times: np.ndarray  # and the start of its window

    @classmethod
    def of(cls, job: Job, network: Network, gain: np.ndarray) -> "Averaging":
        """Without data.average, each footprint is an observation."""
        starts, ends = network.windows.T
        hours = job["data.average"]
        if hours is None:
            return cls(np.arange(len(starts)), np.arange(len(starts)), starts)
        longest = float(np.max(ends - starts))
        if longest > hours + SLACK:
            raise job.error(
                f"data.average is {hours:g} h, but some footprints already cover {longest:g} h. "
                "Raise it, or remove it."
            )
        times = hours * np.floor((starts + SLACK) / hours)
        # The footprints are in order of site, and then of time.
        is_first = np.append(True, (np.diff(network.site) != 0) | (np.diff(times) != 0))
        averaging = cls(np.cumsum(is_first) - 1, np.flatnonzero(is_first), times[is_first])
        differs = np.flatnonzero(~np.isclose(gain, gain[averaging.first][averaging.row], atol=0))
        if len(differs):
            raise job.error(
                f"data.average would join footprints in different units, at site "
                f"{network.sites[network.site[differs[0]]].name} on {shown(starts[differs[0]])}. "
                "Make a site of each kind, or remove data.average."
            )
        return averaging

    def __len__(self) -> int:
        return len(self.first)

    def count(self, used: np.ndarray) -> np.ndarray:
        """How many of each observation's footprints are used."""
        return np.add.reduceat(used.astype(int), self.first)

    def mean(self, values: np.ndarray, used: np.ndarray) -> np.ndarray:
        """Of each observation's used footprints, along the first axis. An observation with none
        takes the value of its first footprint."""
        if len(self) == len(self.row):
            return values
        used = used.copy()
        used[self.first[self.count(used) == 0]] = True
        weights = used / self.count(used)[self.row]
        weighted = np.where(used, weights * values.T, 0.0).T
        return np.add.reduceat(weighted, self.first)

    def root_mean_square(self, values: np.ndarray, used: np.ndarray) -> np.ndarray:
        if len(self) == len(self.row) or np.ptp(values) == 0:
            return values[self.first]
        return np.sqrt(self.mean(values**2, used))
