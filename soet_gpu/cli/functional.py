"""The command that prints a functional."""

import sys
from itertools import product

import click

from ..errors import InputError
from .output import example, json_flag


@click.command(epilog=example("soet functional bethe -U 4 -n 0:1:0.25"))
@click.argument("name", metavar="balda|siam|2l|bethe|FILE.py")
@click.option("-U", "U", required=True, metavar="GRID", help="On-site repulsion.")
@click.option("-n", "n", required=True, metavar="GRID", help="Site occupation, from 0 to 2.")
@click.option("-t", "t", default="1", metavar="GRID", help="Hopping.  [default: 1]")
@json_flag
def functional(name: str, U: str, n: str, t: str, as_json: bool) -> None:
    """A correlation energy and its derivatives."""
    import numpy as np

    from ..campaign.resources import check_kernel_switch
    from ..inputs.axes import couplings
    from ..inputs.dfas import evaluate_functional, local_functional
    from ..inputs.values import numbers, within
    from ..report.export import write_json
    from ..report.layout import table
    from ..schema.limits import MOST_POINTS

    check_kernel_switch()
    chosen, occupations = local_functional(name), within("n", numbers("n", n), 0, 2)
    repulsions, hoppings = couplings(U, t)
    if len(repulsions) * len(hoppings) * len(occupations) > MOST_POINTS:
        raise InputError(f"the grid has more points than the limit of {MOST_POINTS:,}")
    pairs = list(product(repulsions, hoppings))
    repulsion, hopping = np.array(pairs).T[:, :, None]
    scaled = evaluate_functional(chosen, repulsion, occupations, hopping)
    rows = [
        {"name": getattr(chosen, "name", chosen), "U": pair[0], "t": pair[1], "n": occupation}
        | {key: float(values[i, j]) for key, values in scaled._asdict().items()}
        for i, pair in enumerate(pairs)
        for j, occupation in enumerate(occupations)
    ]
    if as_json:
        write_json(rows, sys.stdout)
    else:
        click.echo(table(rows, dict.fromkeys(scaled._fields, ".10f")))
