"""`python -m benchmarks.remake [PART ...]` remakes the manual's figures and tables, and goes on if rerun."""

import subprocess
import sys
import time
from pathlib import Path

import click

from benchmarks.__main__ import NAMES
from benchmarks.common import ROOT

# Python's arguments for each part. {runs} is the part's own folder, and {data} is the outside material.
_DREAM4 = "{data}/data/dream4/size100_1/goldStandard.tsv {data}/data/dream4/size100_3/goldStandard.tsv"
_PATHWAYS = "-m benchmarks.pathways {data} --log {runs}/rows.jsonl"
PARTS = {
    "tutorial": "scripts/tutorial_figures.py docs/figures",
    "tutorial_study": "-m benchmarks.studies {runs} tutorial",
    "power": "-m benchmarks.studies {runs} power",
    "screen_study": "-m benchmarks.studies {runs} screens",
    "real_data": "-m benchmarks.real_data {data}/data",
    "real_links": "-m benchmarks.real_links {data}",
    "screens": "-m benchmarks.screens {data}/screens.py 20",
    "responses": f"{_PATHWAYS} responses no_effects many_guides",
    "questions": "-m benchmarks.questions {data}/data",
    "replicates": "-m benchmarks.replicates",
    "transcriptome": "-m benchmarks.transcriptome {data}/transcriptome.py links large",
    "pathways": f"{_PATHWAYS} cascades signalling two_cycles --seeds 9000 9020",
    "complexes": "-m benchmarks.complexes 300 4",
    "simulators": f"{_PATHWAYS} simulators few_targets",
    "paper": "-m benchmarks.paper {runs}",
    "gene_networks": f"-m benchmarks.paper {{runs}} {_DREAM4}",
    "bad_start": "-m benchmarks.bad_start {runs}",
    "accuracy": "-m benchmarks.accuracy {runs}",
    "strong": "-m benchmarks.strong",
    "large_screens": "-m benchmarks.large_screens {data}/screens.py 1000",
    **{name: f"-m benchmarks {name}" for name in NAMES},
}


@click.command(epilog=f"The parts: {', '.join(PARTS)}.")
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)), metavar="[PART]...")
@click.option(
    "--data", type=click.Path(exists=True, file_okay=False, path_type=Path), help="Outside material."
)
@click.option("--runs", type=click.Path(path_type=Path), default="runs/manual", show_default=True)
def main(parts: tuple[str, ...], data: Path | None, runs: Path) -> None:
    """Remake the manual's figures and tables. What a part prints is kept as PART.txt in the folder --runs."""
    failed = []
    for name in [name for name in PARTS if not parts or name in parts]:
        printed, folder = runs / f"{name}.txt", (runs / name).absolute()
        if printed.exists():
            click.echo(f"{name}: finished already. Delete {printed} and {runs / name} to make it anew.")
        elif data is None and "{data}" in PARTS[name]:
            click.echo(f"{name}: skipped, since it needs --data.")
        else:
            click.echo(f"{name}: running.")
            folder.mkdir(parents=True, exist_ok=True)
            words = [word.format(runs=folder, data=data and data.absolute()) for word in PARTS[name].split()]
            started, unfinished = time.monotonic(), folder / "printed.txt"
            with unfinished.open("w") as file:
                status = subprocess.run([sys.executable, *words], cwd=ROOT, stdout=file).returncode
            if status:
                failed.append(name)
            else:
                click.echo(
                    f"{name}: wrote {unfinished.replace(printed)} in {time.monotonic() - started:.0f} s."
                )
    if failed:
        raise click.ClickException(f"These parts failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
