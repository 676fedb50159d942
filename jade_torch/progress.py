"""Progress bars, on standard error so that results stay alone on standard output."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress


@contextmanager
def progress_bar(title: str, total: int, shown: bool = True) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances the bar. In a log, each tenth of the work prints a line."""
    console, done = Console(stderr=True), 0
    live = shown and console.is_terminal
    # Results that share the terminal must scroll above the bar; piped ones are left alone.
    shared = sys.stdout.isatty()
    with Progress(console=console, transient=True, redirect_stdout=shared, disable=not live) as bar:
        task = bar.add_task(title, total=total)

        def advance(amount: int) -> None:
            nonlocal done
            before, done = done, done + amount
            bar.advance(task, amount)
            if shown and not live and done < total and 10 * done // total > 10 * before // total:
                console.print(f"{title}: {done / total:.0%}", highlight=False)

        yield advance
