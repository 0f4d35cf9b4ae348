"""How the table layer compiles and runs its steps."""

from lsm.compiling.calls import Call, compile_ahead, compiled, unoptimised
from lsm.compiling.options import cpu_options

__all__ = [
    "Call",
    "compile_ahead",
    "compiled",
    "cpu_options",
    "unoptimised",
]
