"""Starting and joining Dask clusters."""

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distributed import Client


def default_client() -> "Client | None":
    """Dask's, if there is one. It does not import `distributed`, which takes a second."""
    try:
        return sys.modules["distributed"].default_client()
    except (KeyError, ValueError):
        return None
