"""Where a rank's time goes."""

from array import array
from collections import defaultdict
from time import perf_counter

# These accounts keep all their time, whatever other accounts are opened inside them.
_INCLUSIVE = ("loading", "fitting", "checkpoints", "totals", "writing")
# What the watchdog is told that a rank is doing; _kernels/watch.c has the same numbers.
_WORKING = 0
_ACTIVITIES = {"waiting": 1, "products": 2}


class Clock:
    """Charges each moment to the innermost open account: `with clock("products"): ...`.

    `pulse` is for the watchdog's thread: a count of the steps from one account to another, and
    what the rank is doing now.
    """

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self.pulse = array("q", [0, _WORKING])
        self._open = [("other", _WORKING)]
        self._since = perf_counter()

    def __call__(self, account: str) -> "Clock":
        current = self._charge()
        activity = _ACTIVITIES.get(account, _WORKING)
        self.pulse[1] = activity
        if current in _INCLUSIVE and account not in _INCLUSIVE:
            account = current
        self._open.append((account, activity))
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *error: object) -> None:
        self._charge()
        self._open.pop()
        self.pulse[1] = self._open[-1][1]

    def _charge(self) -> str:
        """Add the time since the last change to the innermost account, and return its name."""
        now = perf_counter()
        account = self._open[-1][0]
        self.seconds[account] += now - self._since
        self._since = now
        self.pulse[0] += 1
        return account
