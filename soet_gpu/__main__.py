"""Where the `soet` command starts. It imports nothing heavy before a Ctrl-C can end it quietly."""

import os
import signal
from typing import NoReturn

_STOPPED = 3


def _stop(*_: object) -> NoReturn:
    """Nothing needs saving until a command that computes has set its own handlers."""
    os.write(2, b"soet: stopped by SIGINT\n")
    os._exit(_STOPPED)


def main() -> NoReturn:
    signal.signal(signal.SIGINT, _stop)
    from . import cli

    cli.main()


if __name__ == "__main__":
    main()
