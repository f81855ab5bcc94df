"""The `cyclicdist` command. Subcommands import the library inside their bodies, so that help is instant."""

import atexit
import gc
from functools import partial
from typing import Any

import click

from cyclicdist.cli import compare, design, fit, report, run, status
from cyclicdist.errors import InputError
from cyclicdist.version import __version__


class Commands(click.Group):
    """Lists the subcommands in the order given, and prints expected errors without a traceback."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except (InputError, ImportError, MemoryError, OSError) as error:
            raise click.ClickException(str(error)) from error


@click.group(
    cls=Commands,
    commands=[run.run, status.status, report.report, fit.fit, compare.compare, design.design],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="cyclicdist")
@click.pass_context
def main(ctx: click.Context) -> None:
    """Learn causal graphs with feedback loops from interventional data, and study the estimators."""
    # Imports make a million objects that are never garbage. Scanning them takes a quarter of a short run.
    ctx.call_on_close(partial(gc.set_threshold, *gc.get_threshold()))
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
