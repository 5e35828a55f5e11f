from ..schema.commands import COMMANDS
from .printouts import batch_rows, batch_table, results_table, summarised, summary  # noqa: F401

SUMMARISED = {name for command in COMMANDS.values() for name in summarised(command)}
