"""Where a rank's time goes."""

from array import array
from collections import defaultdict
from time import perf_counter

# These keep all their time, whatever they call.
_WHOLE = ("loading", "fitting", "checkpoints", "totals", "writing")
# What the watchdog is told of an account. All others are work.
_DOING = {"waiting": 1, "products": 2}


class Clock:
    """Charges each moment to the innermost open account: `with clock("products"): ...`.

    `pulse` is for the watchdog's thread: a count of the steps from one account to another, and
    what the rank is doing now.
    """

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self.pulse = array("q", [0, 0])
        self._open = [("other", 0)]
        self._since = perf_counter()

    def __call__(self, account: str) -> "Clock":
        current = self._charge()
        kept = current in _WHOLE and account not in _WHOLE
        self.pulse[1] = doing = _DOING.get(account, 0)
        self._open.append((current if kept else account, doing))
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *error: object) -> None:
        self._charge()
        self._open.pop()
        self.pulse[1] = self._open[-1][1]

    def _charge(self) -> str:
        now, account = perf_counter(), self._open[-1][0]
        self.seconds[account] += now - self._since
        self._since = now
        self.pulse[0] += 1
        return account
