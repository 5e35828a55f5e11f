"""Results as a pandas DataFrame. Importing this needs pandas."""

import math
from typing import Any

import numpy as np
import pandas


class Frame(pandas.DataFrame):
    """A DataFrame that can go to Parquet, although its cells hold matrices and its columns mix words with numbers."""

    @property
    def _constructor(self) -> type["Frame"]:
        return Frame

    def to_parquet(self, *arguments: Any, **options: Any) -> Any:
        """A matrix is written as a list of rows, and a number among words as its text."""
        plain = pandas.DataFrame(self).copy()
        for name in plain.columns[plain.dtypes == np.dtype(object)]:
            plain[name] = pandas.Series(_of_one_type(plain[name].tolist()), plain.index, dtype=object)
        return plain.to_parquet(*arguments, **options)


def _of_one_type(cells: list[Any]) -> list[Any]:
    cells = [None if isinstance(cell, float) and math.isnan(cell) else cell for cell in cells]
    if any(isinstance(cell, str) for cell in cells):
        return [None if cell is None else str(cell) for cell in cells]
    return [cell.tolist() if isinstance(cell, np.ndarray) and cell.ndim == 2 else cell for cell in cells]
