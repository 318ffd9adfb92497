"""Results as plain aligned text, which reads the same in a terminal and in a log."""

from collections.abc import Mapping, Sequence
from typing import Any

from hebtorch.benchmark.formatting import conditions, label_of, milliseconds, number, options_text

_MAAS = {
    "Pose": "pose_maa",
    "Reproj.": "reprojection_maa",
    "Angular": "angular_pose_maa",
    "Rotation": "rotation_maa",
    "Transl.": "translation_maa",
}
_ERRORS = {
    "reprojection": ("reprojection_px", "px"),
    "rotation": ("rotation_deg", "deg"),
    "translation": ("translation_m", "m"),
}


def print_table(header: Sequence[str], *sections: Sequence[Sequence[str]], left: int = 1) -> None:
    """The first ``left`` columns are set flush left; a rule precedes each section."""
    rows = [header, *(row for section in sections for row in section)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

    def line(row: Sequence[str]) -> str:
        cells = enumerate(zip(row, widths, strict=True))
        return "  ".join(f"{cell:{'<' if n < left else '>'}{w}}" for n, (cell, w) in cells).rstrip()

    print(line(header))
    for section in sections:
        print("-" * (sum(widths) + 2 * len(widths) - 2))
        print("\n".join(map(line, section)))


def print_evaluation(summary: Mapping[str, Any]) -> None:
    data, source = summary["data"], summary["filter"]
    name = label_of(summary["estimator"], source and source["name"])
    note = " (the filter uses intrinsics)" if source and source["uses_intrinsics"] else ""
    print(f"\nmAA of {name} on {data['name']}, {data['split']} split{note}")
    options = {key: value for key, value in summary["settings"].items() if key != "estimator"}
    print(f"{options_text(options)}\n")
    print_table(
        ["Scene", "Pairs", *_MAAS, "Inliers", "ms/pair"],
        [_row(scene, figures) for scene, figures in summary["scenes"].items()],
        [_row("All", summary), _row("oracle", summary["oracle"])],
    )
    print("\nError, median / mean:", ", ".join(_errors(summary)))
    print(
        f"Failed: {round(summary['failure_rate'] * summary['pairs']):,} of {summary['pairs']:,} "
        f"pairs ({summary['crashes']:,} crashed, {summary['timeouts']:,} timed out)"
    )
    for timing, key in ((summary, "ms_per_pair"), (source, "filter_ms_per_pair")):
        if timing and summary[key] > 0:
            time = milliseconds(summary[key])
            print(f"Time: {time} ms a pair in {timing['time_covers']} ({conditions(timing)})")


def _row(name: str, figures: Mapping[str, Any]) -> list[str]:
    maas = (number(figures[key], 4) for key in _MAAS.values())
    costs = number(figures["mean_inliers"], 1), milliseconds(figures["ms_per_pair"])
    return [name, f"{figures['pairs']:,}", *maas, *costs]


def _errors(summary: Mapping[str, Any]) -> list[str]:
    return [
        f"{name} {number(summary[f'median_{key}'], 2)} / {number(summary[f'mean_{key}'], 2)} {unit}"
        for name, (key, unit) in _ERRORS.items()
    ]
