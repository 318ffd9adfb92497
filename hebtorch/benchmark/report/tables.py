"""The report's tables as CSV and LaTeX."""

import dataclasses
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from hebtorch.benchmark.report.filters import filter_table
from hebtorch.benchmark.report.saved import METRICS, Saved, Standing
from hebtorch.support.files import write_csv, write_text
from hebtorch.support.formatting import conditions, is_known, milliseconds, number, options_text

_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
}


def display_name(standing: Standing) -> str:
    source = standing.row["filter"]
    return standing.label + (" (uses intrinsics)" if source and source["uses_intrinsics"] else "")


def iterations_text(standing: Standing) -> str:
    limit = standing.final["iterations"]
    return "" if limit is None else f"{limit:,}"


def filter_time_text(standing: Standing) -> str:
    return milliseconds(standing.final["filter_ms_per_pair"]) if standing.row["filter"] else ""


def _flat(point: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in point.items() if key != "scenes"}


def _conditions(standing: Standing) -> dict[str, Any]:
    return {key: standing.row[key] for key in ("seeds", "device", "threads", "batch_size")}


def leaderboard_rows(saved: Saved) -> list[dict[str, Any]]:
    rows = []
    for standing in saved.standings:
        row: dict[str, Any] = {"method": standing.label}
        for key in METRICS:
            for name, found in ((key, standing.maa), (f"{key}_difference", standing.difference)):
                names = name, f"{name}_low", f"{name}_high"
                row |= zip(names, dataclasses.astuple(found[key]), strict=True)
        options = {"options": options_text(standing.row["options"])}
        rows.append(row | _flat(standing.final) | _conditions(standing) | options)
    return rows


def write_tables(saved: Saved, out: Path) -> None:
    curves = [
        {"method": standing.label} | _flat(point) | _conditions(standing)
        for standing in saved.standings
        for point in standing.row["points"]
    ]
    scenes = [
        {"method": standing.label, "scene": scene} | figures
        for standing in saved.standings
        for scene, figures in standing.final["scenes"].items()
    ]
    tables = {"leaderboard": leaderboard_rows(saved), "curves": curves, "scenes": scenes}
    for name, rows in tables.items():
        write_csv(out / f"{name}.csv", list(rows[0]), [list(row.values()) for row in rows])
    write_text(out / "leaderboard.tex", _latex(saved))
    estimators, figures = filter_table(saved)
    if figures:
        names = [f"{name}/{key}" for name in estimators for key in saved.metrics]
        lines = ([label, *row] for label, row in figures.items())
        write_csv(out / "filters.csv", ["filter", "average_precision", *names], lines)
        write_text(out / "filters.tex", _filter_latex(saved))


def is_best(value: float | None, column: Iterable[float | None]) -> bool:
    """Figures that print alike are equally good."""
    known = [x for x in column if x is not None and is_known(x)]
    return bool(known) and number(value) == number(max(known))


def _marked(value: float | None, column: Iterable[float | None]) -> str:
    text = "" if value is None else number(value)
    return rf"\textbf{{{text}}}" if is_best(value, column) else text


def _escaped(text: str) -> str:
    return "".join(_LATEX.get(char, char) for char in " ".join(text.split()))


def _latex(saved: Saved) -> str:
    def with_interval(standing: Standing, key: str) -> str:
        found = standing.maa[key]
        rivals = [] if standing.is_oracle else [other.maa[key].value for other in saved.ranked]
        interval = rf"{{\scriptsize [{number(found.low)}, {number(found.high)}]}}"
        return f"{_marked(found.value, rivals)} {interval}"

    def line(standing: Standing) -> str:
        cells = [
            _escaped(display_name(standing)),
            *(with_interval(standing, key) for key in saved.metrics),
            iterations_text(standing),
            milliseconds(standing.final["ms_per_pair"]),
            filter_time_text(standing),
            f"{standing.row['threads']} / {standing.row['batch_size']}",
        ]
        return " & ".join(cells) + r" \\"

    header = ["Method", *saved.metrics.values(), "Iterations", "ms", "Filter ms", "Threads / batch"]
    places = sorted({conditions(standing.row) for standing in saved.ranked})
    lines = [
        f"% {_escaped(saved.title)}; 95% bootstrap intervals. Needs \\usepackage{{booktabs}}.",
        f"% Times: {'; '.join(places)}.",
        rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}",
        r"\toprule",
        " & ".join(header) + r" \\",
        r"\midrule",
        line(saved.standings[0]),
        r"\midrule",
        *map(line, saved.ranked),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _filter_latex(saved: Saved) -> str:
    estimators, figures = filter_table(saved)
    columns, span = list(zip(*figures.values(), strict=True)), len(saved.metrics)
    groups = (rf"\multicolumn{{{span}}}{{c}}{{{_escaped(name)}}}" for name in estimators)
    metrics = [name.removesuffix(" mAA") for name in saved.metrics.values()] * len(estimators)
    body = (
        " & ".join([_escaped(label), *map(_marked, row, columns)]) + r" \\"
        for label, row in figures.items()
    )
    lines = [
        f"% {_escaped(saved.title)}; average precision and mAA. Needs \\usepackage{{booktabs}}.",
        rf"\begin{{tabular}}{{l{'r' * len(columns)}}}",
        r"\toprule",
        " & ".join(["", "", *groups]) + r" \\",
        " & ".join(["Filter", "AP", *metrics]) + r" \\",
        r"\midrule",
        *body,
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"
