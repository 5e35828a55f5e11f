"""What the commands that compute have in common: their flags, and running a campaign with notes for the user."""

import os
import re
from collections.abc import Callable
from itertools import takewhile
from typing import TYPE_CHECKING, Any

import click

from ..parallel.ranks import Ranks
from ..schema.inputs import MAX_BOND, TOL, Form, Input
from ..schema.limits import MOST_WORKERS
from .output import counted, note

if TYPE_CHECKING:
    from ..campaign.outcome import Results
    from ..campaign.runner import Campaign

_METAVARS = {Form.WORD: "NAMES", Form.WORD_SET: "NAMES", Form.PER_SITE: "FILES"}
_METAVARS_OF_ONE = {Form.NUMBER: "X", Form.COUNT: "K", Form.WORD: "NAME"}


def flag_for(source: Input, hidden: bool = False) -> Callable[..., Any]:
    metavar = _METAVARS_OF_ONE.get(source.form, "FILE") if source.is_single else _METAVARS.get(source.form, "GRID")
    default = source.neutral if source.default is None else source.default
    default_text = source.default_in_words or _shown_default(default)
    text = f"{source.help}  [default: {default_text}]" if default_text else source.help
    return click.option(source.flag, source.name, metavar=metavar, help=text, hidden=hidden)


def _shown_default(value: Any) -> str:
    if isinstance(value, int | float):
        return f"{value:g}"
    return value if isinstance(value, str) else ""


ACCURACY_FLAGS = flag_for(TOL), flag_for(MAX_BOND)
_MACHINE_FLAGS: tuple[Callable[..., Any], ...] = (
    click.option("--device", metavar="NAME", help="auto, cpu or gpu.  [default: auto]"),
    click.option("--time-limit", metavar="TIME", help="Stop with status 3 after 90 (seconds), 30m, 2h or 01:30:00."),
    click.option("--batch-size", type=click.IntRange(1), metavar="N", help="Most solves in one batch."),
    click.option(
        "--workers",
        type=click.IntRange(1, MOST_WORKERS),
        metavar="N",
        help="Processes without a launcher.  [default: the cores]",
    ),
    click.pass_obj,
)


class ComputingCommand(click.Command):
    """A command whose work the ranks of a launcher share."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        return super().parse_args(ctx, self._mended(args))

    def _mended(self, words: list[str]) -> list[str]:
        """Read `-U=-2,4` as `-U -2,4`, and refuse `-L 32 64`."""
        options = [option for option in self.params if isinstance(option, click.Option) and not option.is_flag]
        flags = {flag for option in options for flag in option.opts}
        mended: list[str] = []
        for word in words:
            flag, _, value = word.partition("=")
            mended += [flag, value] if value and flag in flags else [word]
        for start in (place for place, word in enumerate(mended) if word in flags):
            flag, values = mended[start], [*mended[start + 1 : start + 2], *takewhile(_is_a_value, mended[start + 2 :])]
            if len(values) > 1:
                listed = ",".join(value.strip(",") for value in values)
                raise click.UsageError(f"lists take commas and no spaces: write {flag} {listed}")
        return mended


def _is_a_value(word: str) -> bool:
    """A number or a range, and not the name of a campaign file or a folder."""
    return bool(re.fullmatch(r"[-+,]?[\d.][-+\d.,:/eE]*|inf", word)) and not os.path.exists(word)


def computing_command(*flags: Callable[..., Any], **settings: Any) -> Callable[[Callable[..., int]], click.Command]:
    """The function gets the `Ranks`, these flags, and those that choose the device and the workers."""

    def decorate(function: Callable[..., int]) -> click.Command:
        for flag in reversed((*flags, *_MACHINE_FLAGS)):
            function = flag(function)
        return click.command(cls=ComputingCommand, **settings)(function)

    return decorate


def prepare_to_stop(ranks: Ranks, time_limit: str | None) -> None:
    ranks.stop.on_signals()
    if time_limit is not None:
        from ..inputs.values import seconds

        ranks.stop.time_limit = seconds("--time-limit", time_limit)


def announce(campaign: "Campaign") -> None:
    stored = len(campaign.points) - campaign.pending
    done = f", {stored:,} already done" if stored else ""
    note(
        f"{counted(len(campaign.points), 'point')}{done}; "
        f"{campaign.pending:,} to solve for {counted(campaign.workers, 'worker')} on the {campaign.devices}"
    )


def run_with_notes(campaign: "Campaign") -> "Results":
    announce(campaign)
    return campaign.run(log=note)
