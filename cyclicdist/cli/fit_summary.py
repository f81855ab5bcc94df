"""What `cyclicdist fit` shows in the terminal: the page's answers, cut to one screen."""

import textwrap
from collections import Counter

import click
import networkx as nx
import pandas as pd
import xarray as xr

from cyclicdist.analysis.labels import shorten
from cyclicdist.analysis.layout import DIRECT_MARK, order_graph, readout_phrases
from cyclicdist.core.network.links import ACTS_THROUGH
from cyclicdist.report.answers import Answer, Answers, first_few
from cyclicdist.report.response_file import MOST_RESPONSES
from cyclicdist.wording import counted, when

_MOST_NOTES, _MOST_CAUSES, _MOST_NAMED, _STEPS, _WIDTH = 3, 8, 3, 3, 110
_COLOURS = {"good": "green", "caution": "yellow", "stop": "red"}


def print_fit_summary(fit: xr.Dataset, out: str, fdr: float | None) -> None:
    answers, notes = Answers(fit, fdr), fit.attrs["warnings"]
    click.echo(f"Fitted {fit.attrs['estimator']} to {answers.size}.")
    if controls := fit.attrs.get("controls"):
        _wrap(controls, "")
    click.echo()
    _print(answers.belief())
    interventions = answers.interventions()
    _print(interventions._replace(sentences=interventions.sentences[: interventions.tone != "good"]))
    _print(answers.responses()._replace(sentences=()))
    _print(answers.network())
    if len(answers.links):
        _wrap('"Raises" and "lowers" say what a target normally does, so its knockdown does the reverse.')
    _print_links(answers.links)
    click.echo()
    for note in notes[:_MOST_NOTES]:
        _wrap(f"Note: {note}", "")
    files = ["pathways.csv", "edges.csv", *when("response" in fit, "responses.csv"), "graph.graphml"]
    more = f" and {counted(len(notes) - _MOST_NOTES, 'more note')}" * (len(notes) > _MOST_NOTES)
    click.echo(f"Open {out.rstrip('/')}/report.html for the pictures{more}.")
    click.echo(f"Beside it are {', '.join(files)} and fit.zarr.")
    if not fdr:
        click.echo("The files hold all of the fit's links, sure or not. --fdr limits them.")
    if "response" in fit and fit["response"].size > MOST_RESPONSES:
        click.echo(f"responses.csv holds the {MOST_RESPONSES:,} most certain responses.")


def _print(answer: Answer) -> None:
    click.secho(f"{answer.question} ", bold=True, nl=False)
    click.secho(answer.headline, fg=_COLOURS.get(answer.tone))
    for sentence in answer.sentences:
        _wrap(sentence)


def _wrap(text: str, indent: str = "  ") -> None:
    line = shorten(text, 10_000)  # without the control characters that a name may hold
    click.echo(textwrap.fill(line, _WIDTH, initial_indent=indent, subsequent_indent=f"{indent}  "))


def _print_links(links: pd.DataFrame) -> None:
    """A line for each cause with the most links, of its own or a few steps below it, cascade by cascade."""
    graph, causes, marked = order_graph(links), Counter(links["cause"]), False
    graph.add_nodes_from(causes)
    reach = Counter({c: sum(causes[n] for n in nx.dfs_preorder_nodes(graph, c, _STEPS)) for c in causes})
    shown = list(dict([*causes.most_common(_MOST_CAUSES // 2), *reach.most_common()]))[:_MOST_CAUSES]
    tops = sorted(shown, key=reach.__getitem__, reverse=True)
    for cause in dict.fromkeys(c for top in tops for c in nx.dfs_preorder_nodes(graph, top) if c in shown):
        own = links[links["cause"] == cause]
        below = own[acts := own["kind"] == ACTS_THROUGH].itertuples()
        through = [
            shorten(r.effect, 24) + DIRECT_MARK * r.direct + " (which it inhibits)" * (r.sign < 0)
            for r in below
        ]
        parts = when(through, f"acts through {first_few(through, _MOST_NAMED)}")
        parts += [phrase for _, phrase in readout_phrases(list(own[~acts].itertuples()), _MOST_NAMED)]
        marked |= DIRECT_MARK in "".join(parts)
        _wrap(f"{shorten(cause, 60)} {'; '.join(parts)}")
    key = when(len(causes) > _MOST_CAUSES, f"And {counted(len(causes) - _MOST_CAUSES, 'more cause')}.")
    key += when(any("|" in cause for cause in causes), "A|B are targets that act alike.")
    key += when(marked, f"{DIRECT_MARK} is direct: via no other measured variable, not proof of binding.")
    key += when(marked, "A guide that spreads to a neighbouring gene looks the same.")
    if key:
        _wrap(" ".join(key))
