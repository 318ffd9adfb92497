"""Metric scale from measured distances between points of the model."""

import math
import re
from dataclasses import dataclass

import numpy as np

from hebtorch.builder.reconstruction import Reconstruction
from hebtorch.support.errors import InputError
from hebtorch.support.files import PathLike, read_text

_FORM = "Write each line as 'ID1 ID2 METRES' or 'X1 Y1 Z1 X2 Y2 Z2 METRES'."


@dataclass(frozen=True)
class Scale:
    """Metres per unit of the model, and the standard deviation of ``count`` measurements of it."""

    value: float
    spread: float = math.nan
    count: int = 0

    def __str__(self) -> str:
        if math.isnan(self.value):
            return "unscaled, so errors in metres are withheld"
        text = f"{self.value:.6g} m per unit"
        if self.count > 1:
            share = self.spread / self.value
            return f"{text}, spread {self.spread:.2g} ({share:.1%}) over {self.count} distances"
        return f"{text}, from one distance" if self.count else text


def measure_scale(path: PathLike, model: Reconstruction) -> Scale:
    """Average the scales of a file's distances, each between two point ids or two positions."""
    scales: list[float] = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        values = _numbers(line)
        # Titles and headers come before the first measurement.
        if not values or (not scales and math.isnan(values[0]) and math.isnan(values[-1])):
            continue
        try:
            scales.append(_scale_of(values, model))
        except InputError as error:
            raise InputError(f"{path}, line {number} ({line.strip()[:80]!r}): {error}") from None
    if not scales:
        raise InputError(f"{path} holds no distance. {_FORM}")
    spread = float(np.std(scales, ddof=1)) if len(scales) > 1 else math.nan
    return Scale(float(np.mean(scales)), spread, len(scales))


def _numbers(line: str) -> list[float]:
    """The cells before any ``#``, NaN where one is no number."""
    line = line.partition("#")[0].replace('"', " ").replace("−", "-").strip()
    # Beside another separator, a comma between digits is a decimal comma.
    if re.search(r"[;\t|]|[^,\s] +[^,\s]", line):
        line = re.sub(r"(?<=\d),(?=\d)", ".", line)
    return [_number(cell) for cell in re.split(r"[\s,;|]+", line) if cell]


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan


def _scale_of(values: list[float], model: Reconstruction) -> float:
    if len(values) not in (3, 7) or not all(map(math.isfinite, values)):
        raise InputError(f"not three or seven numbers. {_FORM}")
    *ends, metres = values
    if len(ends) == 2:
        for point_id in ends:
            if point_id not in model.point_ids:
                raise InputError(f"the model has no point {point_id:.15g}. Use COLMAP's point ids.")
        first, second = model.points[np.searchsorted(model.point_ids, ends)]
    else:
        first, second = np.reshape(ends, (2, 3))
    units = math.dist(first, second)
    if metres <= 0 or not units:
        raise InputError("the distance is not positive. Measure between two different points.")
    return metres / units
