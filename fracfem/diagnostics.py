"""What a computation has to tell the user, as values.

A caller that solves many times, as a fit or a study does, collects them and passes on those that concern its
own result. One that nobody collects has reached the user's call, and becomes a Python warning there. So the
program's warning filters are never touched, and threads do not disturb each other.
"""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple


class AccuracyWarning(UserWarning):
    """A result may be less accurate than it was asked to be.

    Example:
        To stop on it instead:

        >>> import warnings
        >>> warnings.simplefilter("error", ff.AccuracyWarning)
    """


class Topic(Enum):
    """Those that some caller treats in a way of its own."""

    MISSED_TOL = auto()
    COARSE_MESH = auto()
    COARSE_STEPS = auto()
    PECLET = auto()
    OTHER = auto()


class Diagnostic(NamedTuple):
    """`origin` is the file and line that reported it, which tells its kind whatever numbers it holds."""

    message: str
    category: type[Warning]
    topic: Topic
    origin: tuple[str, int]


# The collectors from the innermost on, each with the topics that it takes.
_COLLECTORS = ContextVar[tuple[tuple[frozenset[Topic], list[Diagnostic]], ...]]("collectors", default=())


@contextmanager
def collecting(*topics: Topic) -> Iterator[list[Diagnostic]]:
    """Hold back the diagnostics on these topics, or on all, while the block runs. It must not yield."""
    collected: list[Diagnostic] = []
    token = _COLLECTORS.set(((frozenset(topics or Topic), collected), *_COLLECTORS.get()))
    try:
        yield collected
    finally:
        _COLLECTORS.reset(token)


def warn(message: str, category: type[Warning] = AccuracyWarning, topic: Topic = Topic.OTHER) -> None:
    caller = sys._getframe(1)
    pass_on(Diagnostic(message, category, topic, (caller.f_code.co_filename, caller.f_lineno)))


def pass_on(diagnostic: Diagnostic) -> None:
    """Hand it to the innermost collector of its topic, or else warn at the line of the user's code."""
    for topics, collected in _COLLECTORS.get():
        if diagnostic.topic in topics:
            collected.append(diagnostic)
            return
    package = str(Path(__file__).parent)
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(diagnostic.message, diagnostic.category, stacklevel=level)
