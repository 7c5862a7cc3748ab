"""Print a command's notes, warnings and errors on standard error, apart from its results."""

import io
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from rgpcm_jax.errors import FitError, TooLargeError
from rgpcm_jax.results.text import printable

COMMAND_LINE: list[str] = []  # the command as typed, for the methods section of a report

# The library's messages name its arguments, which here are flags.
FLAGS = (
    (r"\b(scale|noise)=True", r"--\1"),
    (r"""\b(bounds|dtype|devices|transform|kinds|family)=['"](\w+)['"]""", r"--\1 \2"),
    (r"^(kinds|order|names|covariates|outcomes)\b", r"--\1"),
    (r"\b(survey|choose|n)_(weight|columns|axes)\b", r"--\1-\2"),
    (r"\bn_components\b", "--components"),
    (r"\bsample_weight\b", "--weights"),
    (r"\bknown_labels\b", "--known"),
    (r"\b(max|inner)_iter\b", r"--\1-iter"),
    (r"-iter or tol\b", "-iter or --tol"),
    (r"floor in bounds", "floor in --bounds"),
    (r"\bbatch_size\b", "--batch-size"),
    (r"\btie_tol\b", "--tie-tol"),
    (r"replace it with NaN and pass missing='em'", "pass --missing-codes with it, and --missing"),
    (r"replace it with NaN", "pass --missing-codes with it"),
    (r"by name in kinds", "by name in --kinds"),
    (r"(class labels\. .* drop \w+) from x\b", r"\1 with --drop, or compare with --truth"),
    (r"\b(drop (it|them)) from x\b", r"\1 with --drop"),
    (r"(^|(?<=of )|(?<=but ))x(?= (has|is) )", "the table"),
)


def with_flags(text: str) -> str:
    for pattern, flag in FLAGS:
        # A column may have an argument's name, and is then in quotes.
        text = re.sub(rf"(?<!'){pattern}", flag, text)
    return text


def tell(kind: str, message: object) -> None:
    text = " ".join(str(message).splitlines())
    text = text if kind == "Note" else with_flags(text)
    print(f"{kind}: {printable(text)}", file=sys.stderr)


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
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            yield
            sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, TypeError, OSError, MemoryError, FitError) as error:
        tell("Error", _described(error))
        raise SystemExit(2) from None
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr, flush=True)
        os._exit(130)  # a normal exit would wait for a compilation in another thread
