"""Saying on stderr what takes long. Any part may report; it is shown only inside `showing`."""

import signal
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

T = TypeVar("T")
_FIRST_LINE = 4.0  # seconds until a log gets a line
_LINES = 20.0  # seconds between its lines
_BRIEF = 0.4  # seconds within which a stage is not worth showing


class Stage:
    """A piece of work. Threads may advance it."""

    hides_parts = False  # whether it is shown in place of the stages within it

    def __init__(self, description: str, total: float | None) -> None:
        self.description = description
        self.total = total
        self.done = 0.0
        self._start = time.monotonic()

    def advance(self, amount: float) -> None:
        self.done += amount

    def spent(self) -> float:
        return time.monotonic() - self._start

    def status(self) -> str:
        spent = self.spent()
        if not (self.total and self.done):
            return f"{duration(spent)} so far"
        share = min(self.done / self.total, 1)
        return f"{share:.0%}, about {duration(spent * (1 / share - 1))} left"


class _Display:
    """A bar on a terminal, and a line now and then in a log."""

    def __init__(self) -> None:
        self.stages: list[Stage] = []
        self.said: set[str] = set()
        self.stopped = threading.Event()
        self.bar = _new_bar() if sys.stderr.isatty() else None

    def watch(self) -> None:
        task = self.bar.add_task("", total=None, status="") if self.bar else None
        next_line = time.monotonic() + _FIRST_LINE
        while not self.stopped.wait(0.1):
            current = self._current_stage()
            if current and self.bar:
                self.bar.tasks[0].total = current.total
                fields = {"description": current.description, "status": current.status()}
                self.bar.update(task, completed=current.done, refresh=True, **fields)
            elif current and time.monotonic() > next_line:
                print(f"{current.description}: {current.status()}", file=sys.stderr, flush=True)
                next_line = time.monotonic() + _LINES

    def _current_stage(self) -> Stage | None:
        """Pick the innermost stage, unless one around it hides its parts."""
        begun = [each for each in self.stages if each.spent() > _BRIEF]
        return next((each for each in begun if each.hides_parts), begun[-1] if begun else None)


_shown: list[_Display] = []
_abrupt = threading.Event()


@contextmanager
def showing(show: bool = True) -> Iterator[None]:
    if _shown or not show:
        yield
        return
    display = _Display()
    _shown.append(display)
    watcher = threading.Thread(target=display.watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        _shown.clear()
        display.stopped.set()
        watcher.join()
        if display.bar:
            display.bar.stop()


@contextmanager
def stage(description: str, total: float | None = None) -> Iterator[Stage]:
    new = Stage(description, total)
    stages = _shown[0].stages if _shown else []
    stages.append(new)
    try:
        yield new
    finally:
        stages.remove(new)


@contextmanager
def following(look: Callable[[], tuple[float, str]], total: float) -> Iterator[None]:
    """Show a stage whose work is done elsewhere. `look` says how much of it is done, and describes it."""
    stop = threading.Event()

    def follow() -> None:
        while not stop.wait(0.5):
            done, followed.description = look()
            followed.done = max(followed.done, done)

    _, description = look()
    with stage(description, total) as followed:
        followed.hides_parts = True
        if _shown:
            threading.Thread(target=follow, daemon=True).start()
        try:
            yield
        finally:
            stop.set()


def track(items: Collection[T], description: str) -> Iterator[T]:
    with stage(description, len(items)) as tracked:
        for item in items:
            yield item
            tracked.advance(1)


def say(message: str) -> None:
    """Print a line that stays, unless it has been printed before."""
    for display in _shown:
        if message not in display.said:
            display.said.add(message)
            if display.bar:
                display.bar.console.print(message, markup=False, highlight=False)
            else:
                print(message, file=sys.stderr, flush=True)


def duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:,.0f} s"


def allow_abrupt_end() -> None:
    """Let Ctrl-C end the process during `uninterruptible`. The command line has nothing to lose then."""
    _abrupt.set()


@contextmanager
def uninterruptible(long: bool = True) -> Iterator[None]:
    """Wrap a long call in which Python cannot hear Ctrl-C, so that the system may end the process."""
    usual = None
    if long and _abrupt.is_set() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        with suppress(ValueError):  # not the main thread, which can hear it
            usual = signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        if usual:
            signal.signal(signal.SIGINT, usual)


def _new_bar() -> Any:
    from rich.console import Console  # slow to import
    from rich.progress import BarColumn, Progress, TextColumn

    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(20),
        TextColumn("{task.fields[status]}"),
    )
    bar = Progress(
        *columns, console=Console(stderr=True), transient=True, auto_refresh=False, redirect_stdout=False
    )
    bar.start()
    bar.console.show_cursor()  # it would stay hidden after an abrupt end
    return bar
