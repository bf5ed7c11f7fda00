"""The errors of the plant link."""

from collections.abc import Iterator
from contextlib import contextmanager


class LinkError(Exception):
    """The plant cannot be reached, refuses the client, or lacks the configured tags."""


class LinkLost(LinkError):
    """The session itself has failed, as opposed to one loop's tags."""


class Fenced(Exception):
    """This server may no longer write to the plant."""


@contextmanager
def translated() -> Iterator[None]:
    """asyncua reports a failed link by many kinds of exception, plain `Exception` among them."""
    try:
        yield
    except (LinkError, Fenced):
        raise
    except Exception as error:
        if isinstance(error, TimeoutError) or isinstance(error.__cause__, TimeoutError):
            raise LinkLost("the plant did not answer in time") from error
        raise LinkLost(
            "the connection was refused" if isinstance(error, ConnectionRefusedError) else str(error) or repr(error)
        ) from error
