"""Report a user's mistake in one line."""

import sys

MISTAKES = ValueError, OSError, MemoryError, ImportError


def report(error: BaseException, subject: object = None) -> None:
    """`subject` is the file that it is about, which the message may name already."""
    message = " ".join(str(error).split()) or "there is not enough memory"
    if isinstance(error, OSError) and error.filename and error.strerror:
        message = f"{error.filename}: {error.strerror}"
    if subject is not None and str(subject) not in message:
        message = f"{subject}: {message}"
    say(message)


def say(message: object) -> None:
    print(f"quatnb: {message}", file=sys.stderr, flush=True)
