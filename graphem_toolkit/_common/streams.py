"""Standard streams that are absent, as under pythonw."""

import os
import sys


def ensure_streams() -> None:
    """Send absent output to the null device. joblib cannot start a worker without both streams."""
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:
            # It takes the lowest free number, which is the closed stream's own.
            number = os.open(os.devnull, os.O_WRONLY)
            os.set_inheritable(number, True)
            setattr(sys, name, os.fdopen(number, "w", encoding="utf-8"))
