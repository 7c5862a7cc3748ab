"""Print a command's notes, warnings and errors on standard error, apart from its results."""

import io
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from rgpcm_jax.errors import IN_COMMAND, FitError, InputError, TooLargeError
from rgpcm_jax.results.text import printable

COMMAND_LINE: list[str] = []  # the command as typed, for the methods section of a report


def tell(kind: str, message: object) -> None:
    print(f"{kind}: {printable(' '.join(str(message).splitlines()))}", file=sys.stderr)


def _described(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, MemoryError) and not isinstance(error, TooLargeError):
        detail = f" ({error})" if str(error) else ""
        return f"Out of memory{detail}. Give a sample of the rows, or save the numbers as .npy."
    return str(error)


@contextmanager
def reporting() -> Iterator[None]:
    """Run a command so that a user's mistake ends in one message and status 2."""

    def show(message: Warning | str, *_: object, **__: object) -> None:
        tell("Warning", message)

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    token = IN_COMMAND.set(True)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            yield
            sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, OSError, MemoryError, FitError) as error:
        tell("Error", _described(error))
        raise SystemExit(2) from None
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr, flush=True)
        os._exit(130)  # a normal exit would wait for a compilation in another thread
    finally:
        IN_COMMAND.reset(token)
