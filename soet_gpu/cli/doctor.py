"""The command that checks an installation."""

import sys

import click

from .output import CONVERGED, NOT_CONVERGED, json_flag


@click.command()
@json_flag
def doctor(as_json: bool) -> int:
    """Show the GPU, BLAS, MPI and HDF5, and test each device."""
    from ..campaign.diagnosis import diagnose
    from ..report.export import write_json
    from ..report.tables import table

    findings = diagnose()
    rows = [finding._asdict() for finding in findings]
    write_json(rows, sys.stdout) if as_json else click.echo(table(rows))
    return NOT_CONVERGED if any(finding.state == "failed" for finding in findings) else CONVERGED
