"""The command line."""

from typing import Annotated, Any

import typer
from typer import Option

import linksim
from linksim.cli import commands, terminal

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in commands.ALL:
    app.command()(command)


def main() -> None:
    terminal.guarded(lambda: app(prog_name="linksim"))


@app.callback(invoke_without_command=True)
def about(
    context: typer.Context,
    version: Annotated[bool, Option("--version", help="Print the version.")] = False,
) -> None:
    """Link-level simulation of flexible intelligent metasurfaces under high mobility."""
    if version:
        print(f"linksim {linksim.__version__}")
        raise typer.Exit
    group: Any = context.command
    if chosen := group.commands.get(context.invoked_subcommand):
        terminal.name_flags(flag for parameter in chosen.params for flag in parameter.opts)
