"""One look for all figures, and one colour per method."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib import rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# The palette of Okabe and Ito, which colour-blind readers can tell apart.
METHOD_COLOURS = {
    "exact": "#000000",
    "iBALDA(0)": "#999999",
    "iBALDA(1)": "#0072B2",
    "iBALDA(2)": "#56B4E9",
    "iBALDA(3)": "#CC79A7",
    "SIAM-BALDA": "#009E73",
    "2L-BALDA": "#D55E00",
    "lieb-bethe(1)": "#E69F00",
    "lieb-bethe(2)": "#882255",
}
SPARE_COLOURS = ("#332288", "#44AA99", "#AA4499", "#999933", "#88CCEE", "#661100")
"""From Paul Tol's palettes, for other methods."""

AXIS_LABELS = {
    "U": "$U$",
    "t": "$t$",
    "M": "impurities $M$",
    "L": "sites $L$",
    "filling": "filling $N/L$",
    "energy_per_site": "energy per site $e$",
    "double_occupation": "double occupation $d$",
    "impurity_occupation": "impurity occupation",
    "first_impurity": "site of the first impurity",
    "strength": "strength of the potential",
    "potential_name": "potential",
    "sz": "$S_z$",
    "total_energy": "total energy $E$",
    "occupations": "occupation $n_i$",
    "double_occupations": "double occupation $d_i$",
    "potential": "potential $v_i$",
    "total_energy_error": "error of the total energy",
    "energy_error": "error of the energy per site",
    "double_occupation_error": "error of the double occupation",
    "occupation_error": "largest error of an occupation",
    "impurity_correlation_energy": r"impurity correlation energy $E_c^\mathrm{imp}$",
    "d_dU": r"$\partial E_c^\mathrm{imp}/\partial U$",
    "d_dt": r"$\partial E_c^\mathrm{imp}/\partial t$",
}


def new_figure(panels: int = 1) -> tuple[Figure, list[Axes]]:
    """Panels above one another that share the x axis."""
    figure = Figure(figsize=(8.5, 1.8 + 2.6 * panels), layout="constrained")
    axes = list(figure.subplots(panels, squeeze=False, sharex=True)[:, 0])
    for panel in axes:
        panel.grid(alpha=0.25)
    return figure, axes


def save(figure: Figure, stem: Path, formats: Sequence[str] = ("png",)) -> Path:
    """Add one legend beside the panels, and write a file in each format. Returns the first."""
    entries: dict[str, Artist] = {}
    for panel in figure.axes:
        handles, labels = panel.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        figure.legend(
            list(entries.values()), list(entries), loc="outside right center", frameon=False, fontsize=9, handlelength=3
        )
    return write(figure, stem, formats)


def write(figure: Figure, stem: Path, formats: Sequence[str]) -> Path:
    stem.parent.mkdir(parents=True, exist_ok=True)
    for extension in formats:
        with rc_context({"pdf.fonttype": 42}):  # journals refuse Type 3 fonts
            figure.savefig(stem.with_suffix(f".{extension}"), dpi=130)
    return stem.with_suffix(f".{formats[0]}")
