"""A model file's equations, read by another process."""

import os
import sys
from functools import lru_cache
from importlib.util import find_spec
from multiprocessing import get_context
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING

from identification.user.traced import ModelFault, Traced
from server.errors import Invalid

if TYPE_CHECKING:
    from identification.user.equations import Equations

LONGEST = 60.0  # seconds, for code that not even its own process can interrupt
NOT_STARTED = 'no process could be started to read it. A script must call modmpc under `if __name__ == "__main__":`'


@lru_cache(maxsize=64)
def read_equations(file: str, text: str) -> "Equations":
    """`file` is the name for messages. Raises `ModelFault`."""
    if find_spec("casadi") is None:
        raise Invalid("a model in Python needs the nonlinear extra: pip install casadi")
    from identification.user.equations import Equations

    return Equations(_traced(file, text))


def _traced(file: str, text: str) -> Traced:
    context = get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(sender, file, text), daemon=True)
    process.start()
    sender.close()
    started = False
    try:
        started = receiver.recv()
        if not receiver.poll(LONGEST):
            raise ModelFault.at(file, None, f"does not return (waited {LONGEST:g} s)")
        found: Traced | ModelFault = receiver.recv()
    except EOFError:
        raise ModelFault.at(file, None, "it ends the process that reads it" if started else NOT_STARTED) from None
    finally:
        process.kill()
        process.join()
        receiver.close()
    if isinstance(found, ModelFault):
        raise found
    return found


def _work(sender: Connection, file: str, text: str) -> None:
    from server.user_models.tracing import trace

    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # a user's print must not end up in the JSON of a command
    sender.send(True)
    try:
        sender.send(trace(file, text))
    except ModelFault as fault:
        sender.send(fault)
