"""How far a job has come: a bar in a terminal or a notebook, and a line now and then in a log."""

import sys
import time
from collections.abc import Callable

_FIRST_LOG_SECONDS, _LONGEST_LOG_SECONDS = 5.0, 300.0
"""A log line comes once the job has grown older by half, within these limits."""
_SECONDS_BEFORE_A_BAR = 0.5


class Progress:
    """Counts `points`, and tells the time left from their modelled `work`, since points differ in cost."""

    def __init__(self, points: int, work: float, log: Callable[[str], None] | None) -> None:
        self._points, self._work, self._log = points, work, log if points > 1 else None
        self._points_done, self._work_done = 0, 0.0
        self._started = self._logged = self._advanced = time.monotonic()
        self._bar = None
        if sys.stderr.isatty() or _is_in_a_notebook():
            from tqdm import tqdm

            layout = "{percentage:3.0f}%|{bar}| {desc}"
            self._bar = tqdm(total=work, bar_format=layout, leave=False, delay=_SECONDS_BEFORE_A_BAR, miniters=0)

    def advance(self, points: int, work: float) -> None:
        self._points_done, self._work_done = self._points_done + points, self._work_done + work
        self._advanced = time.monotonic()
        self.show()

    def show(self) -> None:
        now = time.monotonic()
        text = f"{self._points_done:,} of {self._points:,} points after {_duration(now - self._started)}"
        if self._work_done:
            left = self._started + (self._advanced - self._started) * self._work / self._work_done - now
            text += f", about {_duration(left)} left" * (left > 0)
        if self._bar is not None:
            self._bar.set_description_str(text, refresh=False)
            self._bar.update(min(self._work_done, self._work) - self._bar.n)
        elif self._log and now - self._logged > min(
            max((now - self._started) / 3, _FIRST_LOG_SECONDS), _LONGEST_LOG_SECONDS
        ):
            self._logged = now
            self._log(text)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _is_in_a_notebook() -> bool:
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
