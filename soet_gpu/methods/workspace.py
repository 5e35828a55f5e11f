"""What the process offers a solver."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple


class Workspace(NamedTuple):
    log: Callable[[str], None] | None = None
    """Takes lines for the user."""
    folder: Path | None = None
    """The campaign's, for saved states and for scratch files."""
    memory: float = math.inf
    """Bytes."""
