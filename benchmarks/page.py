"""The time to write a fit's page and its responses, and the page's size."""

import warnings
from collections.abc import Iterator

import cyclicdist as cd
from benchmarks.common import Row, timed
from cyclicdist.report.answers import Answers
from cyclicdist.report.fit_page import fit_page
from cyclicdist.report.response_file import responses_csv


def measure(quick: bool) -> Iterator[Row]:
    p = 50 if quick else 1000
    B, design = cd.random_graph("regular", p, 2, seed=0), cd.make_design("single", p, controls=20)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        fit = cd.fit(cd.simulate(B, design, 100 * design.E, seed=0, scenario="screen"), "robust")
    for name, write in (
        ("report.html", lambda: fit_page(Answers(fit, 0.1))),
        ("responses.csv", lambda: responses_csv(fit)),
    ):
        seconds, content = timed(write)
        yield f"{name} of {p} variables and targets", f"{seconds:.1f} s, {len(content) / 1e6:.1f} MB", "2 s"
