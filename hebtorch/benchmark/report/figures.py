"""The report's figures. A few methods are in colour, the same in all; the rest are grey."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, NullFormatter

from hebtorch.benchmark.report.saved import METRICS, Saved, Standing
from hebtorch.estimators.ours import OURS
from hebtorch.estimators.peers.registry import PEERS
from hebtorch.inspection.drawing import draw_case
from hebtorch.support.formatting import conditions, is_known

STYLE: Any = {
    "text.parse_math": False,
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#ececec",
    "legend.frameon": False,
    "pdf.fonttype": 42,
}
_WARM = ("#b2182b", "#ef6c00", "#d6459b", "#c9a100", "#7b3f00", "#f4877c")
_COOL = ("#0b5fa5", "#009e73", "#56b4e9", "#6a51a3", "#37474f")
_PEER_MARKERS = "s^vDP"
_GREY = "#d5d8dc"
# The best-known peer, the fastest one and the yardstick.
_LANDMARKS = ("opencv_ransac", "opencv_rho", "poselib_prosac")
# So far below the others that they would squeeze them into a corner.
_OUTLYING = ("opencv_lsq", "opencv_lmeds")
_RATIO_EDGES = (0.01, 0.02, 0.05, 0.1, 0.2)
_LEAST_CASES_IN_BIN = 5
_TIME_LABEL = "Milliseconds a pair (log scale)"


def styles(saved: Saved) -> dict[str, dict[str, Any]]:
    """By label: warm for our and the user's estimators, cool for the peers that matter most."""
    own = [s for s in saved.ranked if s.row["estimator"] not in PEERS]
    own = sorted(own, key=lambda s: s.row["estimator"] in OURS)[: len(_WARM)]
    found = {
        standing.label: {"color": colour, "marker": "o", "lw": 2.4, "ms": 5.5, "zorder": 4}
        for standing, colour in zip(own, _WARM, strict=False)
    }
    for standing, colour, marker in zip(_leading_peers(saved), _COOL, _PEER_MARKERS, strict=False):
        found[standing.label] = {
            "color": colour,
            "marker": marker,
            "lw": 1.4,
            "ms": 4.5,
            "zorder": 3,
        }
    return found


def _leading_peers(saved: Saved) -> list[Standing]:
    """The best with a filter and the best without, the landmarks, then the rest by rank."""
    peers = [s for s in saved.ranked if s.row["estimator"] in PEERS]
    plain = [s for s in peers if not s.row["filter"]]
    first = {*_LANDMARKS, *(s.label for s in peers[:1] + plain[:1])}
    return sorted(peers, key=lambda s: s.label not in first)


def _colour(looks: dict[str, dict[str, Any]], standing: Standing) -> str:
    return looks.get(standing.label, {}).get("color", "#858b92")


def _panels(saved: Saved, height: float, **options: Any) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(11, height), layout="constrained")
    return figure, list(figure.subplots(1, len(saved.metrics), squeeze=False, **options)[0])


def _legend(figure: Figure, saved: Saved, shown: list[Standing], others: bool) -> None:
    looks = styles(saved)
    entries = {s.label: Line2D([], [], **looks[s.label]) for s in shown if s.label in looks}
    if others and (count := len(shown) - len(entries)):
        entries[f"{count} other methods"] = Line2D([], [], color=_GREY, lw=1, marker=".")
    figure.legend(entries.values(), entries.keys(), loc="outside right center")


def _time_axis(axes: Axes) -> None:
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())


def _timed(saved: Saved, with_filter: bool) -> list[Standing]:
    return [s for s in saved.ranked if (s.times(with_filter) > 0).all()]


def time_accuracy(saved: Saved, with_filter: bool = True) -> Figure:
    figure, panels = _panels(saved, 4.9)
    looks, shown = styles(saved), _timed(saved, with_filter)
    plain = {"color": _GREY, "lw": 0.7, "marker": ".", "ms": 3, "zorder": 2}
    for axes, (key, name) in zip(panels, saved.metrics.items(), strict=True):
        for standing in shown:
            look = looks.get(standing.label, plain)
            axes.plot(standing.times(with_filter), standing.curve(key), **look)
        # The weakest runs would squeeze the front, which is what the figure is for.
        bottom, top = axes.get_ylim()
        best = [s.curve(key).max() for s in shown if s.label in looks]
        axes.set_ylim(max(bottom, 0.6 * min(best, default=0)), top)
        _time_axis(axes)
        axes.set(xlabel=_TIME_LABEL, ylabel=name)
        axes.set_title(f"{name} (oracle {saved.standings[0].maa[key].value:.2f})", fontsize=10)
    _legend(figure, saved, shown, others=True)
    filters = "with" if with_filter else "without"
    note = f", {filters} the filter's time" if any(s.row["filter"] for s in saved.ranked) else ""
    figure.suptitle(f"{saved.title}: accuracy against time{note}. Up and left is better.")
    kinds = {True: "Peers' times omit cuts and sorting", False: "Other times include them"}
    places = {f"{kinds[s.row['estimator'] in PEERS]} ({conditions(s.row)})." for s in shown}
    figure.supxlabel(" ".join(sorted(places, reverse=True)), fontsize=8, color="#69707a")
    return figure


def every_curve(saved: Saved) -> Figure:
    shown, looks = _timed(saved, False), styles(saved)
    key, name = next(iter(saved.metrics.items()))
    across = min(max(len(shown), 1), 6)
    down = max(math.ceil(len(shown) / across), 1)
    figure = Figure(figsize=(11, 0.9 + 1.7 * down), layout="constrained")
    panels = figure.subplots(down, across, sharex=True, sharey=True, squeeze=False).ravel()
    for axes, standing in zip(panels, shown, strict=False):
        for other in shown:
            axes.plot(other.times(False), other.curve(key), color="#dcdfe3", lw=0.6)
        colour = looks.get(standing.label, {}).get("color", "black")
        axes.plot(standing.times(False), standing.curve(key), "o-", color=colour, ms=3.5, lw=1.8)
        axes.set_title(standing.label, fontsize=9)
        axes.tick_params(labelsize=8, labelbottom=True)
        axes.grid(False)
        _time_axis(axes)
    for axes in panels[len(shown) :]:
        axes.set_visible(False)
    figure.supxlabel(f"{_TIME_LABEL}, without the filter's time", fontsize=10)
    figure.supylabel(name, fontsize=10)
    figure.suptitle(f"{saved.title}: each method against all the others")
    return figure


def leaderboard(saved: Saved) -> Figure:
    standings, looks = saved.standings, styles(saved)
    figure, panels = _panels(saved, 1.2 + 0.24 * len(standings), sharey=True)
    for axes, (key, name) in zip(panels, saved.metrics.items(), strict=True):
        for place, standing in enumerate(standings):
            found = standing.maa[key]
            colour = _colour(looks, standing)
            axes.plot([found.low, found.high], [place, place], color=colour, lw=1.6)
            axes.plot(found.value, place, "o", color=colour, ms=5.5)
        axes.set_xlabel(name)
    panels[0].set_yticks(range(len(standings)), [standing.label for standing in standings])
    panels[0].set_ylim(len(standings) - 0.4, -0.6)
    figure.suptitle(f"{saved.title}: mAA with 95% intervals, at each method's largest limit")
    return figure


def metric_pairs(saved: Saved) -> Figure:
    names = METRICS | {"rotation_maa": "Rotation mAA", "median_inliers": "Median inlier count"}
    pairs = [("median_inliers", key) for key in METRICS]
    pairs += [("reprojection_maa", "pose_maa"), ("rotation_maa", "pose_maa")]
    pairs = [pair for pair in pairs if all(is_known(saved.ranked[0].final[key]) for key in pair)]
    figure = Figure(figsize=(11, 8), layout="constrained")
    looks = styles(saved)
    ranked = dict(enumerate(saved.ranked, 1))
    shown = {n: s for n, s in ranked.items() if s.label not in _OUTLYING} or ranked
    colours = [_colour(looks, standing) for standing in shown.values()]
    for number, (x, y) in enumerate(pairs, 1):
        axes = figure.add_subplot(math.ceil(len(pairs) / 2), min(len(pairs), 2), number)
        places = np.array([[s.final[x], s.final[y]] for s in shown.values()], float)
        axes.scatter(places[:, 0], places[:, 1], c=colours, s=30, ec="white", lw=0.4)
        for rank, place, offset, colour in zip(
            shown, places, _offsets(places), colours, strict=True
        ):
            look: Any = {"ha": "center", "va": "center", "fontsize": 8, "color": colour}
            axes.annotate(str(rank), place, offset, textcoords="offset points", **look)
        axes.margins(0.08)
        axes.set(xlabel=names[x], ylabel=names[y])
    handles = [Line2D([], [], marker="o", ls="", color=colour) for colour in colours]
    labels = [f"{rank}  {standing.label}" for rank, standing in shown.items()]
    figure.legend(handles, labels, loc="outside right center", fontsize=9)
    left_out = " and ".join(s.label for n, s in ranked.items() if n not in shown)
    figure.suptitle(f"{saved.title}: metric against metric{left_out and f', without {left_out}'}")
    return figure


def _offsets(places: np.ndarray, panel: float = 220.0) -> list[tuple[float, float]]:
    """In points, for each of (N, 2) dots, the side with most room; ``panel`` is about its size."""
    angles = np.radians(np.arange(0, 360, 45))
    sides = np.column_stack([10 * np.cos(angles), 8 * np.sin(angles)])
    dots = panel * places / np.ptp(places, axis=0).clip(1e-9)
    labels: list[np.ndarray] = []
    for number, dot in enumerate(dots):
        taken = np.vstack([np.delete(dots, number, 0), *labels])
        room = np.linalg.norm(dot + sides[:, None] - taken, axis=-1).min(1, initial=14)
        labels.append(dot + sides[room.argmax()])
    return [tuple(label - dot) for label, dot in zip(labels, dots, strict=True)]


def by_inlier_ratio(saved: Saved) -> Figure:
    bins = np.digitize(saved.arrays["inlier_ratio"], _RATIO_EDGES)
    filled = [b for b in np.unique(bins) if (bins == b).sum() >= _LEAST_CASES_IN_BIN]
    edges = [f"{100 * edge:g}" for edge in (0, *_RATIO_EDGES, 1)]
    labels = [f"{edges[b]}–{edges[b + 1]}%\n({(bins == b).sum():,})" for b in filled]
    figure, panels = _panels(saved, 4.6, sharey=True)
    looks = styles(saved)
    for axes, (key, name) in zip(panels, saved.metrics.items(), strict=True):
        for standing in saved.ranked:
            if standing.label in looks:
                hits = standing.hits[:, list(METRICS).index(key)]
                axes.plot([hits[bins == b].mean() for b in filled], **looks[standing.label])
        axes.set_xticks(range(len(filled)), labels, fontsize=9)
        axes.set(xlabel="True inliers among all matches (cases)", ylabel=name, ylim=(0, 1))
    _legend(figure, saved, saved.ranked, others=False)
    figure.suptitle(f"{saved.title}: accuracy by inlier ratio")
    return figure


def worst_case(saved: Saved, number: int) -> Figure:
    case, prefix = saved.summary["worst"][number], f"worst{number}_"
    item = {k.removeprefix(prefix): v for k, v in saved.arrays.items() if k.startswith(prefix)}
    error = case["reprojection_px"]
    outcome = f"{error:,.1f} px off" if error is not None and error < math.inf else "no model"
    title = f"{case['scene']}: {outcome}\n{case['name']}"
    figure = draw_case(case | item, item["estimate"], title=title)
    # The page shows two abreast, and a smaller sheet keeps their text legible.
    figure.set_size_inches(8, 0.7 * figure.get_figheight() + 0.3)
    return figure


FIGURES: dict[str, Callable[[Saved], Figure]] = {
    "time_accuracy": time_accuracy,
    "time_accuracy_without_filter": lambda saved: time_accuracy(saved, with_filter=False),
    "every_curve": every_curve,
    "leaderboard": leaderboard,
    "metric_pairs": metric_pairs,
    "by_inlier_ratio": by_inlier_ratio,
}
