"""One look for all figures, one colour for each method, and the names of the axes."""

import io
import textwrap
from collections.abc import Sequence
from pathlib import Path
from string import ascii_lowercase

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

LINE_WIDTH = 1.3
# From the palettes of Okabe and Ito, and of Paul Tol, which colour-blind readers can tell apart.
METHOD_COLOURS = {
    "exact": "#000000",
    "iBALDA(0)": "#999999",
    "iBALDA(1)": "#0072B2",
    "iBALDA(2)": "#56B4E9",
    "iBALDA(3)": "#CC79A7",
    "SIAM-BALDA": "#009E73",
    "2L-BALDA": "#D55E00",
    "lieb-bethe(1)": "#5E3C99",
    "lieb-bethe(2)": "#999933",
}
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#5E3C99", "#CC79A7", "#56B4E9", "#999933", "#661100")

_ENERGY_LABELS = {
    "energy_per_site": ("energy per site", "e"),
    "local_energy": ("local energy at the impurities", "e"),
    "total_energy_per_site": ("total energy per site", r"e_\mathrm{tot}"),
    "total_energy": ("total energy", "E"),
    "extrapolated_total_energy": ("extrapolated energy", "E"),
    "extrapolation_error": ("error of the extrapolation", r"\delta E"),
    "energy_history": ("energy", "E"),
    "energies_by_order": ("total energy", "E"),
    "last_increment": ("last increment per site", r"\Delta e"),
    "levels": ("energy", "E_k"),
    "charge_gap": ("charge gap", r"\Delta_c"),
    "spin_gap": ("spin gap", r"\Delta_s"),
    "correlation_energy": ("correlation energy per site", "e_c"),
    "impurity_correlation_energy": ("impurity correlation energy", r"E_c^\mathrm{imp}"),
    "potential": ("potential", "v_i"),
    "embedding_potential": ("embedding potential", "v_i"),
    "spin_field": ("spin field", "b_i"),
    "total_energy_error": ("error of the total energy", r"\Delta E"),
    "energy_error": ("error of the energy per site", r"\Delta e"),
    "U": ("repulsion", "U"),
    "t2": ("second hopping", "t_2"),
    "strength": ("strength of the potential", "s"),
}
_LABELS = {
    "t": "hopping $t$",
    "M": "impurities $M$",
    "L": "length $L$",
    "N": "electrons $N$",
    "width": "width $W$",
    "filling": "electrons per site $n$",
    "sz": "$S_z$",
    "first_impurity": "site of the first impurity",
    "potential_name": "potential",
    "hopping_name": "hopping",
    "double_occupation": "double occupation $d$",
    "local_double_occupation": "double occupation at the impurities $d$",
    "occupations": "occupation $n_i$",
    "double_occupations": "double occupation $d_i$",
    "magnetisations": r"spin $\langle S^z_i \rangle$",
    "spin_correlations": r"$\langle S^z_i S^z_j \rangle$",
    "charge_correlations": r"$\langle n_i n_j \rangle - \langle n_i \rangle \langle n_j \rangle$",
    "one_body_density": r"$\sum_\sigma \langle c^\dagger_{i\sigma} c_{j\sigma} \rangle$",
    "spin_structure_factor": "spin structure factor $S(q)$",
    "charge_structure_factor": "charge structure factor $N(q)$",
    "entropies": "entanglement entropy $S$",
    "double_occupation_error": "error of the double occupation",
    "occupation_error": "largest error of an occupation",
    "d_dU": r"$\partial E_c/\partial U$",
    "d_dt": r"$\partial E_c/\partial t$",
}


class Page(Figure):
    """A figure that a notebook shows whether or not pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(stream := io.BytesIO(), format="png", dpi=100)
        return stream.getvalue()


def axis_label(name: str, is_t_one: bool) -> str:
    """Energies are in the unit in which U and t were given, which is t itself if t = 1."""
    if name not in _ENERGY_LABELS:
        return _LABELS.get(name, name.replace("_", " "))
    words, symbol = _ENERGY_LABELS[name]
    return f"{words} ${symbol}/t$" if is_t_one else f"{words} ${symbol}$\n(in the unit of $U$ and $t$)"


def panel_letter(place: int) -> str:
    """(a) to (z), then (aa) and so on."""
    rounds, letter = divmod(place, len(ascii_lowercase))
    return f"({ascii_lowercase[letter] * (rounds + 1)})"


def title_panel(panel: Axes, text: str, place: int | None, columns: int = 44) -> None:
    """A panel that is alone has no `place`, and gets no letter."""
    lettered = text if place is None else f"{panel_letter(place)} {text}"
    panel.set_title(textwrap.fill(lettered.strip(), columns), fontsize=9, loc="left")


def title_page(figure: Figure, title: str, warnings: Sequence[str]) -> None:
    columns = int(12 * figure.get_figwidth())
    lines = [title, *(f"Warning: {warning}" for warning in warnings)]
    text = "\n".join(textwrap.fill(as_text(line), columns) for line in lines if line)
    figure.set_figheight(figure.get_figheight() + 0.17 * text.count("\n"))
    figure.suptitle(text, fontsize=10)


def as_text(text: str) -> str:
    """Matplotlib would take the dollars in a file's name for a formula."""
    return text.replace("$", r"\$")


def write(figure: Figure, stem: Path, formats: Sequence[str]) -> Path:
    """A file in each format. Returns the first."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    for extension in formats:
        with rc_context({"pdf.fonttype": 42}):  # journals refuse Type 3 fonts
            figure.savefig(stem.with_suffix(f".{extension}"), dpi=130)
        figure.set_layout_engine("none")  # the layout is slow, and holds for the next format too
    return stem.with_suffix(f".{formats[0]}")
