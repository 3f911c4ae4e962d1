"""Where a rank's time goes."""

from collections import defaultdict
from time import perf_counter

# These keep all their time, whatever they call.
_WHOLE = ("loading", "checkpoints", "totals", "writing")


class Clock:
    """Charges each moment to the innermost open account: `with clock("products"): ...`."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._open = ["other"]
        self._since = perf_counter()

    def __call__(self, account: str) -> "Clock":
        self._charge()
        current = self._open[-1]
        self._open.append(current if current in _WHOLE and account not in _WHOLE else account)
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *error: object) -> None:
        self._charge()
        self._open.pop()

    def _charge(self) -> None:
        now = perf_counter()
        self.seconds[self._open[-1]] += now - self._since
        self._since = now
