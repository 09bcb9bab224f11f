"""Saying on stderr what takes long. Any part may report; it is shown only inside `showing`."""

import signal
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

T = TypeVar("T")
_FIRST_LINE, _LINES = 4.0, 20.0  # seconds until a log gets a line, and between lines


class Stage:
    """A piece of work. Threads may advance it."""

    whole = False  # whether it is shown in place of its parts

    def __init__(self, description: str, total: float | None) -> None:
        self.description, self.total, self.done, self._start = description, total, 0.0, time.monotonic()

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
        self.stopped, self.bar = threading.Event(), _new_bar() if sys.stderr.isatty() else None

    def watch(self) -> None:
        task, due = self.bar and self.bar.add_task("", total=None, status=""), time.monotonic() + _FIRST_LINE
        while not self.stopped.wait(0.1):
            begun = [stage for stage in self.stages if stage.spent() > 0.4]
            for stage in [stage for stage in begun if stage.whole][:1] or begun[-1:]:
                if self.bar:
                    self.bar.tasks[0].total = stage.total
                    shown = {"description": stage.description, "status": stage.status()}
                    self.bar.update(task, completed=stage.done, refresh=True, **shown)
                elif time.monotonic() > due:
                    print(f"{stage.description}: {stage.status()}", file=sys.stderr, flush=True)
                    due = time.monotonic() + _LINES


_shown: list[_Display] = []
_abrupt = threading.Event()


@contextmanager
def showing(show: bool = True) -> Iterator[None]:
    if _shown or not show:
        yield
        return
    _shown.append(display := _Display())
    (watcher := threading.Thread(target=display.watch, daemon=True)).start()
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
    own, stages = Stage(description, total), _shown[0].stages if _shown else []
    stages.append(own)
    try:
        yield own
    finally:
        stages.remove(own)


@contextmanager
def following(look: Callable[[], tuple[float, str]], total: float) -> Iterator[None]:
    """A stage whose work is done elsewhere. `look` says how much of it is done, and describes it."""
    stop = threading.Event()

    def follow(own: Stage) -> None:
        while not stop.wait(0.5):
            done, own.description = look()
            own.done = max(own.done, done)

    with stage(look()[1], total) as own:
        own.whole = True
        if _shown:
            threading.Thread(target=follow, args=(own,), daemon=True).start()
        try:
            yield
        finally:
            stop.set()


def track(items: Collection[T], description: str) -> Iterator[T]:
    with stage(description, len(items)) as own:
        for item in items:
            yield item
            own.advance(1)


def say(message: str) -> None:
    """A line that stays, once."""
    for display in _shown:
        if message not in display.said:
            display.said.add(message)
            if display.bar:
                display.bar.console.print(message, markup=False, highlight=False)
            else:
                print(message, file=sys.stderr, flush=True)


def duration(seconds: float) -> str:
    units = ((2 * 86_400, 86_400, "days"), (2 * 3600, 3600, "hours"), (120, 60, "minutes"), (0, 1, "s"))
    return next(f"{seconds / size:,.0f} {name}" for least, size, name in units if seconds >= least)


def allow_abrupt_end() -> None:
    """For the command line, which has nothing to lose during `uninterruptible`."""
    _abrupt.set()


@contextmanager
def uninterruptible(long: bool = True) -> Iterator[None]:
    """Around a long call in which Python cannot hear Ctrl-C, so that the system may end the process."""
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

    name, status = TextColumn("{task.description}", markup=False), TextColumn("{task.fields[status]}")
    columns = name, BarColumn(20), status
    bar = Progress(
        *columns, console=Console(stderr=True), transient=True, auto_refresh=False, redirect_stdout=False
    )
    bar.start()
    bar.console.show_cursor()  # it would stay hidden after an abrupt end
    return bar
