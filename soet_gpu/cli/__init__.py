"""The `soet` command. Modules here parse and print, and import the rest only once a command runs."""

import os
import sys
import time
from importlib import import_module
from typing import NoReturn

import click

from ..errors import InputError
from ..parallel.launchers import is_a_spare_copy, launch
from ..parallel.ranks import Ranks, announced_ranks, join
from ..parallel.stopping import Stopped
from ..version import __version__
from . import campaigns, doctor, functional, reports
from .computing import ComputingCommand
from .output import BAD_INPUT, STOPPED, example, note

_SECONDS_FOR_RANKS_TO_LEAVE = 2
"""Else `srun --kill-on-bad-exit` would kill them on our status, and give theirs in its place."""
_COMPLETION = """\b
Shell completion, in ~/.bashrc (or with zsh_source, in ~/.zshrc):
  eval "$(_SOET_COMPLETE=bash_source soet)"

"""


@click.group(
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog=_COMPLETION + example("soet run -L 32 -N 24 -U 4"),
)
@click.version_option(__version__, prog_name="soet")
def soet() -> None:
    """Site-occupation embedding theory for the Hubbard model.

    Exit status: 0 all points converged, 1 some did not, 2 bad input or set-up, 3 stopped early.
    """


for _command in (*campaigns.COMMANDS, *reports.COMMANDS, functional.functional, doctor.doctor):
    soet.add_command(_command)


def main() -> NoReturn:
    """Under a launcher, rank 0 runs the command and is the only one that prints."""
    arguments = sys.argv[1:]
    if not _shares_work(arguments):
        sys.exit(0 if is_a_spare_copy() else invoke(arguments, announced_ranks()))
    try:
        with join(lambda: import_module("soet_gpu.campaign.runner")) as ranks:
            status = invoke(arguments, ranks) if ranks else 0
        if status and ranks and ranks.size > 1 and "SLURM_JOB_ID" in os.environ:
            time.sleep(_SECONDS_FOR_RANKS_TO_LEAVE)
    except InputError as error:
        # If no size is announced, rank 0 cannot tell that it is alone by mistake, so rank 1 speaks.
        launched = launch()
        status = _refuse(str(error)) if not launched or launched.rank <= (launched.size is None) else BAD_INPUT
    sys.exit(status)


def _shares_work(arguments: list[str]) -> bool:
    command = soet.commands.get(arguments[0]) if arguments else None
    return isinstance(command, ComputingCommand) and {"-h", "--help", "--dry-run"}.isdisjoint(arguments)


def invoke(arguments: list[str], ranks: Ranks) -> int:
    try:
        status = soet.main(arguments, "soet", standalone_mode=False, obj=ranks) or 0
        sys.stdout.flush()
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return BAD_INPUT
    except click.ClickException as error:
        return _refuse(error.format_message())
    except InputError as error:
        return _refuse(str(error))
    except Stopped:
        note(f"stopped by {ranks.stop.reason} before any point was solved")
        return STOPPED
    except click.Abort:
        return STOPPED
    except OSError as error:
        if not error.filename:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python flushes it again at exit
        if isinstance(error, BrokenPipeError):
            return BAD_INPUT
        return _refuse(f"{error.filename or 'output'}: {error.strerror}")
    return status


def _refuse(message: str) -> int:
    click.echo(f"soet: error: {' '.join(message.split())}", err=True)
    return BAD_INPUT
