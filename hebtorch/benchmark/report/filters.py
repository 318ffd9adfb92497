"""The paper's comparison of filters: each one's ranking, and its mAA with each estimator."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hebtorch.benchmark.report.saved import Saved, Standing

SNN_LABEL = "SNN ratio"


@dataclass(frozen=True)
class FilterRow:
    """``ranking`` is None in results that were saved before rankings were.

    Attributes:
        ranking: ``average_precision``, and ``precisions`` at the ``recalls``, as means over cases.
        standings: By estimator; where a recipe pairs the two twice, the first of those rows.
    """

    label: str
    ranking: dict[str, Any] | None
    standings: dict[str, Standing]

    @property
    def average_precision(self) -> float | None:
        return self.ranking["average_precision"] if self.ranking else None


def filter_rows(saved: Saved) -> list[FilterRow]:
    """The SNN ratio, then the filters in the recipe's order. Empty if there is no filter."""
    standings = {standing.label: standing for standing in saved.ranked}
    listed = [standings[row["label"]] for row in saved.summary["rows"] if row["label"] in standings]
    sources = {s.row["filter"]["digest"]: s.row["filter"] for s in listed if s.row["filter"]}
    if not sources:
        return []
    names = [source["name"] for source in sources.values()]
    rows = {None: FilterRow(SNN_LABEL, saved.summary.get("snn_ranking"), {})}
    for digest, source in sources.items():
        is_ambiguous = names.count(source["name"]) > 1 and source["file"]
        file = f" ({'/'.join(Path(source['file']).parts[-2:])})" if is_ambiguous else ""
        rows[digest] = FilterRow(source["name"] + file, source.get("ranking"), {})
    filtered = {standing.row["estimator"] for standing in listed if standing.row["filter"]}
    for standing in listed:
        if (estimator := standing.row["estimator"]) in filtered:
            source = standing.row["filter"]
            rows[source["digest"] if source else None].standings.setdefault(estimator, standing)
    return list(rows.values())


def filter_table(saved: Saved) -> tuple[list[str], dict[str, list[float | None]]]:
    """The estimators and, by filter, the average precision and then each estimator's metrics."""
    rows = filter_rows(saved)
    estimators = list(dict.fromkeys(name for row in rows for name in row.standings))

    def figure(row: FilterRow, estimator: str, key: str) -> float | None:
        return row.standings[estimator].maa[key].value if estimator in row.standings else None

    return estimators, {
        row.label: [
            row.average_precision,
            *(figure(row, name, key) for name in estimators for key in saved.metrics),
        ]
        for row in rows
    }
