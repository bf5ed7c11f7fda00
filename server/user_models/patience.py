"""Calling a user's code, which may raise or never return."""

import ctypes
import sys
import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from server.user_models.symbols import Endless, Tape

GLANCE = 0.2  # seconds


@dataclass
class Ending:
    """How a call ended: with `value`, or with what went wrong. `line` is where, in the user's file."""

    value: Any = None
    wrong: str | None = None
    line: int | None = None


def call(function: Callable[[], Any], tape: Tape, seconds: float) -> Ending:
    ending = Ending()

    def note_return(frame: Any, event: str, _: Any) -> None:
        if event == "return" and frame.f_code.co_filename == tape.file:
            ending.line = frame.f_lineno

    def run() -> None:
        sys.setprofile(note_return)
        try:
            ending.value = function()
        except BaseException as error:  # even sys.exit must not end the reading
            lines = [each.lineno for each in traceback.extract_tb(error.__traceback__) if each.filename == tape.file]
            ending.line, ending.wrong = (lines or [None])[-1], _explained(error)
            if isinstance(error, SyntaxError) and error.filename == tape.file:
                ending.line, ending.wrong = error.lineno, f"is not Python: {error.msg}"

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    for _ in range(round(seconds / GLANCE)):
        thread.join(GLANCE)
        line = tape.line(sys._current_frames().get(thread.ident or 0))
        if not thread.is_alive():
            return ending
        if line in tape.endless:  # many ways through a function may lead to the same loop
            break
    tape.endless.add(line)
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), ctypes.py_object(Endless))
    thread.join(0.5)
    return Ending(None, f"does not return (waited {seconds:g} s)", line)


def _explained(error: BaseException) -> str:
    if isinstance(error, Endless):
        return "does not return: a loop goes on and on"
    # numpy hides the reason why an item could not be stored.
    cause = error.__cause__ if isinstance(error.__cause__, TypeError) else error
    return f"raises {type(cause).__name__}: {str(cause)[:300]}".removesuffix(": ")
