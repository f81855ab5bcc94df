"""`python -m benchmarks [--quick] [NAME ...]` prints each measure of speed and memory as a table row."""

from importlib import import_module

import click

NAMES = ("solvers", "scale", "reduction", "sweep", "spread")


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(NAMES))
@click.option("--quick", is_flag=True, help="Small sizes, to see that it runs.")
def main(names: tuple[str, ...], quick: bool) -> None:
    for name in names or NAMES:
        click.echo(f"\n| {name} | measured | target |\n|---|---|---|")
        for row in import_module(f"benchmarks.{name}").measure(quick):
            click.echo(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    main()
