"""Short messages, without a stack trace, for everything that a user can put right."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


def describe(error: BaseException) -> str | None:
    """The message for a user's error, or None for what looks like a bug."""
    if type(error).__module__.startswith(("hydra.", "omegaconf.", "yaml.")):
        text = str(error).partition("\nConfig search path:")[0].partition("\n    full_key:")[0]
        cause = error.__cause__
        if cause is not None and "Could not override" not in text and describe(cause):
            text += f": {describe(cause)}"
        return text.replace("\n\t", " ").replace("\n\n", "\n").strip()
    return str(error) if isinstance(error, ValueError | OSError | MemoryError) else None


@contextmanager
def friendly_errors() -> Iterator[None]:
    """Exit with 1 on a user's error, and 128 + n on signal n. FRFNO_DEBUG=1 shows the trace."""
    log = logging.getLogger("frfno")
    handler = logging.StreamHandler()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: log.warning("warning: %s", message)
            yield
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        raise SystemExit(130) from None
    except Exception as error:
        if number := getattr(error, "signal_number", 0):
            print(error.args[0], file=sys.stderr)
            raise SystemExit(128 + number) from None
        if os.environ.get("FRFNO_DEBUG") or (message := describe(error)) is None:
            raise
        print(f"error: {message}", file=sys.stderr)
        raise SystemExit(1) from None
    finally:
        log.removeHandler(handler)
        log.propagate = True
