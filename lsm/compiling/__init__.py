"""How the table layer compiles and runs its steps."""

from lsm.compiling.calls import Call, briefly, compile_ahead, compiled, is_brief, light, unoptimised
from lsm.compiling.options import cpu_options

__all__ = [
    "Call",
    "briefly",
    "compile_ahead",
    "compiled",
    "cpu_options",
    "is_brief",
    "light",
    "unoptimised",
]
