"""What all the repetitions of a run share."""

from dataclasses import dataclass

from cyclicdist.core.model.network import Network, Pilot
from cyclicdist.storage.folder import Folder
from cyclicdist.study.extensions import Extensions
from cyclicdist.study.spec import Spec


@dataclass(frozen=True)
class Context:
    """It is pickled once, and travels with every task."""

    folder: Folder
    spec: Spec
    network: Network | None
    extensions: Extensions

    @property
    def pilot(self) -> Pilot | None:
        return self.network.pilot if self.network else None
