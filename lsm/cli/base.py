"""A command with plain help, which wraps between words at any width, and with progress."""

import shutil
from typing import Any

from typer.core import TyperCommand


def help_width() -> int:
    return min(max(shutil.get_terminal_size().columns, 40), 100) - 2


class Command(TyperCommand):
    def get_short_help_str(self, limit: int = 0) -> str:
        return self.help or ""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                title = getattr(parameter, "rich_help_panel", None)
                title = title or f"{parameter.param_type_name.title()}s"
                sections.setdefault(title, []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records, col_max=24 if formatter.width > 60 else 4)

    def invoke(self, ctx: Any) -> Any:
        from lsm import progress  # Rich takes as long to import as the help to print.

        with progress.command():
            progress.stage("Loading the libraries")
            return super().invoke(ctx)
