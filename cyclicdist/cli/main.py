"""The `cyclicdist` command. Subcommands import the library inside their bodies, so that help is instant."""

from importlib import import_module
from typing import Any

import click

from cyclicdist.errors import InputError
from cyclicdist.version import __version__

COMMANDS = ("run", "status", "report", "fit", "design")


class Commands(click.Group):
    """Finds each subcommand in the module of its name, and prints expected errors without a traceback."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return (
            getattr(import_module(f"cyclicdist.cli.{cmd_name}"), cmd_name) if cmd_name in COMMANDS else None
        )

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except (InputError, ImportError, MemoryError, OSError) as error:
            raise click.ClickException(str(error)) from error


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="cyclicdist")
def main() -> None:
    """Learn causal graphs with feedback loops from interventional data, and study the estimators."""
