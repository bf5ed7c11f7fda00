"""The one error of the plant link."""

from collections.abc import Iterator
from contextlib import contextmanager


class LinkError(Exception):
    """The plant cannot be reached, refuses the client, or lacks the configured tags."""


@contextmanager
def translated() -> Iterator[None]:
    """asyncua reports a failed link by many kinds of exception, plain `Exception` among them."""
    try:
        yield
    except LinkError:
        raise
    except Exception as error:
        if isinstance(error, TimeoutError) or isinstance(error.__cause__, TimeoutError):
            raise LinkError("the plant did not answer in time") from error
        raise LinkError(
            "the connection was refused" if isinstance(error, ConnectionRefusedError) else str(error) or repr(error)
        ) from error
