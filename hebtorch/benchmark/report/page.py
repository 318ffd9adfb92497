"""The self-contained HTML page: no script, and every picture inside it."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from string import Template

from hebtorch.benchmark.report.filters import filter_table
from hebtorch.benchmark.report.saved import Estimate, Saved, Standing
from hebtorch.benchmark.report.tables import (
    display_name,
    filter_time_text,
    is_best,
    iterations_text,
)
from hebtorch.support.formatting import conditions, is_known, milliseconds, number, options_text


def page(saved: Saved, pictures: Mapping[str, Path]) -> str:
    """``pictures`` are PNG files by the figure's name."""

    def picture(name: str) -> str:
        data = base64.b64encode(pictures[name].read_bytes()).decode()
        return f'<img alt="{name.replace("_", " ")}" src="data:image/png;base64,{data}">'

    shown = {name: picture(name) for name in pictures}
    if not any(standing.row["filter"] for standing in saved.ranked):
        shown["time_accuracy_without_filter"] = ""
    template = Template(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    return template.substitute(
        shown,
        title=escape(saved.title),
        reference=escape(saved.reference),
        leaderboard_table=_leaderboard(saved),
        filter_section=_filters(saved, shown.get("precision_recall", "")),
        scene_table=_scenes(saved),
        worst="\n".join(shown[name] for name in pictures if name.startswith("worst")),
        settings_table=_settings(saved),
        notes="\n".join(f"<li>{escape(note)}</li>" for note in _notes(saved)),
    )


def _cell(text: str, kind: str = "", style: str = "") -> str:
    attributes = (f' class="{kind}"' if kind else "") + (f' style="{style}"' if style else "")
    return f"<td{attributes}>{escape(text)}</td>"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]], kind: str, above: str = "") -> str:
    head = "".join(f"<th>{escape(name)}</th>" for name in header)
    body = "\n".join(f"<tr>{''.join(cells)}</tr>" for cells in rows)
    return (
        f'<div class="wide"><table class="{kind}"><thead>{above}<tr>{head}</tr></thead>\n'
        f"<tbody>{body}</tbody></table></div>"
    )


def _with_interval(found: Estimate) -> str:
    return f"<td><b>{number(found.value)}</b> <small>{found.low:.2f}–{found.high:.2f}</small></td>"


def _difference(found: Estimate) -> str:
    kind = "better" if found.low > 0 else "worse" if found.high < 0 else "same"
    interval = f"{found.low:+.2f}…{found.high:+.2f}"
    return f'<td class="{kind}">{found.value:+.3f} <small>{interval}</small></td>'


def _leaderboard(saved: Saved) -> str:
    def cells(rank: int, standing: Standing) -> Iterable[str]:
        yield _cell(f"{rank or ''}")
        yield _cell(display_name(standing), "name")
        for key in saved.metrics:
            yield _with_interval(standing.maa[key])
            is_reference = standing.label == saved.reference
            yield (
                _cell("reference", "same")
                if is_reference
                else _difference(standing.difference[key])
            )
        yield _cell(iterations_text(standing))
        yield _cell(milliseconds(standing.final["ms_per_pair"]))
        yield _cell(filter_time_text(standing))
        yield _cell(f"{standing.row['threads']} / {standing.row['batch_size']}")
        yield _cell(f"{standing.final['failure_rate']:.1%}")
        yield _cell(f"{standing.faults:,}", "worse" if standing.faults else "same")

    header = ["#", "Method"]
    for name in saved.metrics.values():
        header += [name, "Difference"]
    header += [
        "Iterations",
        "ms a pair",
        "Filter ms",
        "Threads / batch",
        "No model",
        "Crashes, hangs",
    ]
    return _table(header, (list(cells(*ranked)) for ranked in enumerate(saved.standings)), "ranks")


def _filters(saved: Saved, curves: str) -> str:
    estimators, figures = filter_table(saved)
    if not figures:
        return "<p>The recipe has no filter.</p>"
    columns = list(zip(*figures.values(), strict=True))

    def cell(value: float | None, column: Sequence[float | None]) -> str:
        return _cell("" if value is None else number(value), "best" * is_best(value, column))

    rows = ([_cell(label, "name"), *map(cell, row, columns)] for label, row in figures.items())
    span = f'<th class="span" colspan="{len(saved.metrics)}">'
    above = f"<tr><th></th><th></th>{''.join(f'{span}{escape(x)}</th>' for x in estimators)}</tr>"
    header = ["Filter", "Average precision", *list(saved.metrics.values()) * len(estimators)]
    return _table(header, rows, "filters", above) + curves


def _scenes(saved: Saved) -> str:
    scenes = list(saved.standings[0].final["scenes"])

    def cell(standing: Standing, scene: str, key: str) -> str:
        value = standing.final["scenes"][scene][key]
        if standing.is_oracle or not is_known(value):
            return _cell(number(value))
        column = [other.final["scenes"][scene][key] for other in saved.ranked]
        share = (value - min(column)) / (max(column) - min(column) or 1)
        shade = f"background:rgba(11,95,165,{0.45 * share**2:.2f})"
        return _cell(number(value), "best" if value == max(column) else "", shade)

    rows = (
        [
            _cell(s.label, "name"),
            *(cell(s, scene, key) for key in saved.metrics for scene in scenes),
        ]
        for s in saved.standings
    )
    spans = (f'<th class="span" colspan="{len(scenes)}">{n}</th>' for n in saved.metrics.values())
    above = f"<tr><th></th>{''.join(spans)}</tr>"
    return _table(["Method", *scenes * len(saved.metrics)], rows, "scenes", above)


def _settings(saved: Saved) -> str:
    counts = saved.summary["tuning"].get("cases", {})

    def cells(standing: Standing) -> list[str]:
        limits = (f"{p['iterations']:,}" for p in standing.row["points"] if p["iterations"])
        return [
            _cell(standing.label, "name"),
            _cell(options_text(standing.row["options"]), "text"),
            _cell(f"{counts[standing.label]:,}" if standing.label in counts else "none"),
            _cell(" · ".join(limits)),
            _cell(str(standing.row["seeds"])),
        ]

    header = ["Method", "Frozen settings", "Tuning cases", "Iteration limits", "Seeds"]
    return _table(header, map(cells, saved.ranked), "settings")


def _notes(saved: Saved) -> Iterable[str]:
    summary, tuning = saved.summary, saved.summary["tuning"]
    if "scenes" in tuning:
        yield (
            f"Tuned on {tuning['data']} train ({', '.join(tuning['scenes'])}), on a seeded "
            "subsample of the size given above, at 1,000 iterations or the method's largest limit "
            "if that is lower. A method without tuning cases keeps its defaults."
        )
    else:
        yield f"Not tuned in this run; the settings are {tuning['source']}."
    timings = [s.row for s in saved.ranked if is_known(s.final["ms_per_pair"])]
    timings += [s.row["filter"] for s in saved.ranked if s.row["filter"]]
    for covers, where in dict.fromkeys((t["time_covers"], conditions(t)) for t in timings):
        yield f"Timed: {covers} ({where})."
    yield "A time taken in batches is throughput, not latency. Reading and warm-up never count."
    for label, reason in summary["skipped"].items():
        yield f"{label} did not run. {reason}"
    yield f"Versions: {', '.join(f'{name} {v}' for name, v in summary['versions'].items())}."
