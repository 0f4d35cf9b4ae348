"""The command line."""

import atexit
import gc
import os
import sys
import warnings

from lsm.cli.commands import app
from lsm.errors import InputError, ResultWarning


def main() -> None:
    # Importing and tracing make millions of lasting objects, which are not worth inspecting.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    try:
        with warnings.catch_warnings():
            # The commands print these themselves, without a line of source code.
            warnings.simplefilter("ignore", ResultWarning)
            app(prog_name="lsm")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except BrokenPipeError:
        # The reader has what it wants. Keep Python's last flush from complaining.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
