"""The four questions that are put to a fit, answered in sentences for the page and the terminal."""

from collections.abc import Sequence
from functools import cached_property
from typing import Literal, NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
import xarray as xr

from cyclicdist.analysis.labels import shorten
from cyclicdist.analysis.layout import order_graph
from cyclicdist.analysis.response_map import intervention_targets
from cyclicdist.core.network.links import USUAL_RATE
from cyclicdist.fitting.network import network_table
from cyclicdist.fitting.responses import RESPONSE_FDR
from cyclicdist.fitting.variables import is_refused, with_all_variables
from cyclicdist.fitting.verdict import verdict
from cyclicdist.report.guides import guide_table, target_table
from cyclicdist.wording import counted, when

_MOST_LISTED = 5
_METHODS = {
    "robust": "infers the network from what the interventions did, and allows for confounders",
    "llc": "infers edges from how variables follow the targets of interventions",
}
_LIKELIHOOD = "reads covariance as causal too, and so assumes that there are no confounders"
_NO_RESPONSES = "This fit holds no responses. Fit again to see them."


class Answer(NamedTuple):
    question: str
    headline: str
    sentences: Sequence[str] = ()
    tone: Literal["plain", "good", "caution", "stop"] = "plain"


class Answers:
    """`links` are the rows of the `network_table` at `rate`."""

    def __init__(self, fit: xr.Dataset, fdr: float | None) -> None:
        self.fit, self.fdr, self.rate = with_all_variables(fit), fdr, fdr or USUAL_RATE
        self.links = network_table(self.fit, self.rate)
        self.has_responses = bool(self.fit.sizes.get("intervention"))
        self.refused = is_refused(self.fit)
        self.verdict = verdict(self.fit)

    @cached_property
    def guides(self) -> pd.DataFrame:
        return guide_table(self.fit)

    @cached_property
    def targets(self) -> pd.DataFrame:
        return target_table(self.fit)

    @property
    def size(self) -> str:
        sizes, attrs = self.fit.sizes, self.fit.attrs
        samples = attrs.get("rows", int(self.fit["counts"].sum()))
        variables = counted(sizes["variable"], "variable")
        experiments = attrs.get("experiments", sizes["experiment"])
        design = (
            f"with {counted(experiments, 'guide')}"
            if "guide" in self.fit.coords
            else f"in {counted(experiments, 'experiment')}"
        )
        return f"{counted(samples, 'row') if samples else 'the responses'} of {variables}, {design}"

    @property
    def method(self) -> str:
        name = self.fit.attrs["estimator"]
        return f"The estimator is {name}, which {_METHODS.get(name, _LIKELIHOOD)}."

    def belief(self) -> Answer:
        question, (outcome, headline, checks) = "Can I believe this?", self.verdict
        findings = [check.finding for check in checks]
        if self.refused:
            return Answer(question, "These data cannot give a network.", findings, "stop")
        if not self.fit["converged"]:
            return Answer(question, "No: the fit did not converge.", findings, "stop")
        if outcome == "failed":
            return Answer(question, headline, findings, "stop")
        if "reason" not in self.fit.attrs and self.fit.attrs["estimator"] != "robust":
            headline = "The estimator's assumptions were not checked. The estimator auto checks them."
            return Answer(question, headline, findings, "caution")
        if outcome == "untested" and (passed := self.fit.attrs.get("checks_passed")):
            headline = f"The data pass {counted(len(passed), 'test')} of the model's assumptions."
            return Answer(question, headline, findings, "good")
        return Answer(question, headline, findings, "good" if outcome == "passed" else "caution")

    def interventions(self) -> Answer:
        question = "Did the interventions work?"
        if not self.has_responses:
            return Answer(question, self._why_no_responses())
        targets, guides = self.targets, self.guides
        worked = targets["clear"] | targets["acts"]
        guides = guides[guides["target"].isin(targets.index[targets["clear"]])]
        weak = guides.loc[guides["target"].duplicated(keep=False) & ~guides["clear"], "guide"].tolist()
        sentences = [
            *when(not worked.all(), f"No clear effect: {first_few(targets.index[~worked].tolist())}."),
            *when(weak, f"Guides whose knockdown is weak or unclear: {first_few(weak)}."),
            *self._agreement(),
        ]
        headline = f"{worked.sum():,} of {counted(len(worked), 'target')} had a clear effect."
        return Answer(question, headline, sentences, "good" if worked.mean() >= 0.8 else "caution")

    def responses(self) -> Answer:
        question = "What did they do?"
        if not self.has_responses:
            return Answer(question, self._why_no_responses())
        clear = (self.fit["response_q_value"].values <= RESPONSE_FDR) & ~intervention_targets(self.fit)
        rate, reach = f"at a false discovery rate of {RESPONSE_FDR}", clear.sum(axis=1)
        if not clear.any():
            return Answer(question, "No other variable's mean clearly shifted.", [f"That is {rate}."])
        widest = [e for e in np.argsort(-reach, kind="stable")[:_MOST_LISTED] if reach[e]]
        named = ", ".join(f"{shorten(self.fit['intervention'].values[e], 40)} ({reach[e]:,})" for e in widest)
        headline = f"{counted(clear.sum(), 'clear response')} of other variables, {rate}."
        return Answer(question, headline, [f"The targets with the most: {named}."])

    def network(self) -> Answer:
        question = "What is the network?"
        if self.refused:
            return Answer(question, "No edge is listed: the data cannot tell direct effects.", tone="stop")
        links, direct = self.links, int(self.links["direct"].sum())
        headline = f"{counted(len(links), 'link')} at a false discovery rate of {self.rate:g}"
        share = "all" if direct == len(links) else f"{direct:,}" if direct else "none"
        headline += f", {share} shown to be direct." if len(links) else "."
        graph = order_graph(links)
        loops = sorted((sorted(c) for c in nx.strongly_connected_components(graph) if len(c) > 1), key=len)
        joined = [*map(first_few, loops[::-1][:2]), *when(loops[2:], counted(len(loops) - 2, "smaller set"))]
        sentences = when(loops, f"Feedback loops join {'; and '.join(joined)}.")
        if not graph and links["cause"].nunique() > 1:
            sentences.append("No target is shown to act through another, so their order is open.")
        return Answer(question, headline, sentences)

    def _why_no_responses(self) -> str:
        return _NO_RESPONSES if self.fit["intervened"].any() else "The data has no interventions."

    def _agreement(self) -> list[str]:
        compared, sentences = self.guides.dropna(subset="disagreement"), []
        unit = "guides" if "guide" in self.fit.coords else "experiments"
        for is_control, group in compared.groupby(compared["target"] == ""):
            who, whom = (
                (f"control {unit}", "one another") if is_control else (unit, "others for the same target")
            )
            odd = group[group["odd"]].sort_values("disagreement", ascending=False)["guide"].tolist()
            outliers = f" Outliers: {first_few(odd)}." * bool(odd)
            sentences.append(
                f"{len(group) - len(odd):,} of {len(group):,} {who} agree with {whom}.{outliers}"
            )
        alone = (compared["target"] == "").all()
        return [
            *when(alone, "No target has two guides to compare, so an off-target hit would not show."),
            *sentences,
        ]


def first_few(names: Sequence[object], most: int = _MOST_LISTED, width: int = 40) -> str:
    """Such as "A, B and 3 more", with each name cut to `width`."""
    shown = ", ".join(shorten(name, width) for name in names[:most])
    return f"{shown} and {len(names) - most:,} more" if len(names) > most else shown
