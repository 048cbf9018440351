"""One thread at a time in PennyLane."""

import contextlib
from collections.abc import Iterator

from pennylane.queuing import AnnotatedQueue, QueuingManager


@contextlib.contextmanager
def exclusive() -> Iterator[None]:
    """Keep other threads from recording, and record nothing here. It can be nested.

    PennyLane has one list of recording queues for the whole process, so an operation made in one
    thread lands in the circuit of another, and a Lightning device has one state vector. Entering
    a queue takes PennyLane's own lock, which the user's QNodes respect too.
    """
    with AnnotatedQueue(), QueuingManager.stop_recording():
        yield
