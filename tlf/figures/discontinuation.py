"""This figure shows the time to discontinuation by arm, in days if the data give them and otherwise in visits."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np

from rtbmi.methods.descriptive import FOLLOWED, KaplanMeier, kaplan_meier, visit_of_dropout
from rtbmi.methods.trial import Flags, Floats
from rtbmi.schemas.adam_names import RANDOMISATION_DATE, STUDY_END_DATE
from rtbmi.sources.adam.prepared import Discontinuation
from rtbmi.tlf.figures.canvas import WIDTH_IN_POINTS, as_figure, drawing, height_above, series_styles
from rtbmi.tlf.model import Figure, Output
from rtbmi.tlf.render.fonts import shorten, text_width, wrap
from rtbmi.tlf.results import Section
from rtbmi.tlf.text.terms import count

MOST_ARMS = {1: 5, 2: 4, 3: 3}  # in one figure, by the lines of the longest name
MOST_COLUMNS = 9  # of numbers at risk
DAY_STEPS = (1, 2, 7, 14, 28, 56, 84, 112, 182, 364, 728, 1456)
PAST_ENDPOINT = 0.4  # visits
MARKERS = 6  # on a curve
# In points: a line of text, the sample of an arm's curve, and the column of totals.
LINE, SAMPLE, TOTALS = 11.5, 36, 96
WIDEST_NAME, WIDEST_LABEL = 150, 100  # of an arm, and of a tick


@dataclass(frozen=True)
class _Wording:
    """This holds the words and ticks that say what the figure shows."""

    title: str
    event: str  # as a heading
    x_label: str
    tick_choices: list[dict[float, str]]  # from the most ticks to the fewest
    notes: list[str]
    in_days: bool


def discontinuation_figure(sections: Sequence[Section]) -> Iterator[Output]:
    """Yield the figure, in parts if there are many arms, for sections that all have the same subjects.

    It is drawn from the section that knows most, preferring the end of treatment and an analysis that names events.
    """
    dated = [(section, section.data.discontinuation) for section in sections if section.data.discontinuation]
    dated.sort(key=lambda each: (each[1].is_of_study, not each[0].analysis.event_kinds))
    if dated:
        section, found = dated[0]
        curves = _curves(section, found.day, found.discontinued)
        wording = _in_days(section, found, curves)
    else:
        section = sections[0]
        curves = _curves(section, *visit_of_dropout(section.trial))
        wording = _by_visit(section)

    highest = max(curve.incidence_at(np.array(curve.last_steady_time)) for curve in curves.values())
    top = min(102.0, max(10.0, 108 * float(highest)))
    others = [arm for arm in curves if arm != section.reference]  # the reference is in every part
    most = MOST_ARMS[max(_lines(_name(arm)) for arm in curves)]
    groups = np.array_split(np.arange(len(others)), max(1, ceil(len(others) / (most - 1))))
    for number, positions in enumerate(groups, 1):
        arms = [arm for arm in curves if arm == section.reference or others.index(arm) in positions]
        figure = _draw({arm: curves[arm] for arm in arms}, wording, top)
        part = f" ({number} of {len(groups)})" if len(groups) > 1 else ""
        yield Output(wording.title + part, figure, wording.notes, kind="Figure")


def _curves(section: Section, time: Floats, had_event: Flags) -> dict[str, KaplanMeier]:
    """Return the curve of each arm in which any subject has a time, in the report's order."""
    trial = section.trial
    members = {trial.arms[arm]: (trial.arm == arm) & ~np.isnan(time) for arm in trial.arm_order}
    return {arm: kaplan_meier(time[rows], had_event[rows]) for arm, rows in members.items() if rows.any()}


# --- The figure's words


def _in_days(section: Section, found: Discontinuation, curves: Mapping[str, KaplanMeier]) -> _Wording:
    start = "randomisation" if found.start == RANDOMISATION_DATE else "first dose"
    if not found.is_of_study:
        title, event, end = "Time to Discontinuation of Treatment", "Stopped treatment", "end of treatment"
        what, caveat = "stopped treatment early", "Stopping treatment is not leaving the study."
    elif found.end == STUDY_END_DATE:
        title, event, end = "Time to Discontinuation from the Study", "Left the study", "end of study"
        what, caveat = "left the study early", "Stopping treatment is not counted, if the subject stayed in the study."
    else:
        title, event, end = "Time to Discontinuation from the Study, Dated by Last Dose", "Left the study", "last dose"
        what = "left the study early"
        caveat = "A subject may have left later than that dose. One who stopped treatment but stayed is not counted."
    deaths = f", including death ({found.deaths})" if found.deaths else ""
    estimate = (
        f"Kaplan–Meier estimate of the percentage who {what} for any reason{deaths}, by {found.status}. "
        f"The day is {found.end} - {found.start} + 1. {caveat}"
    )
    notes = [estimate, " ".join([*_censoring(found), *_undated(section, found)])]
    if later := sum(curve.events.sum() - curve.events_by(curve.last_steady_time) for curve in curves.values()):
        notes[1] += (
            f" A curve ends once over {1 - FOLLOWED:.0%} of those who have not discontinued are censored; "
            f"later discontinuations ({later}) are in the totals."
        )

    last = max(curve.last_steady_time for curve in curves.values())
    ticks = [{float(day): str(day) for day in range(0, int(last) + 1, step)} for step in DAY_STEPS]
    return _Wording(title, event, f"Days from {start} to {end}", ticks, notes, in_days=True)


def _censoring(found: Discontinuation) -> Iterator[str]:
    values = [f'"{shorten(value, 110)}"' if value else "empty" for value in found.censored_values]
    listed = " or ".join(values[:4]) + (" or the like" if len(values) > 4 else "")
    if found.status == found.end:
        yield f"Subjects with no {found.end} are censored (|) at their last visit."
        return
    yield f"Subjects whose {found.status} is {listed} are censored (|) at their {found.end}."
    if found.at_last_visit:
        yield f"Those of them with no {found.end} ({found.at_last_visit}) are censored at their last visit."


def _undated(section: Section, found: Discontinuation) -> Iterator[str]:
    trial, is_undated = section.trial, np.isnan(found.day)
    if not is_undated.any():
        yield "No subject is left out for want of a date."
        return
    counts = np.bincount(trial.arm[is_undated], minlength=len(trial.arms))
    by_arm = [f"{counts[arm]} in {shorten(trial.arms[arm], 110)}" for arm in trial.arm_order if counts[arm]]
    where = f" ({', '.join(by_arm)})" if len(by_arm) <= MOST_ARMS[1] else ""
    yield (
        f"Left out, since a date is missing, partial or contradictory: {is_undated.sum()} of {len(is_undated)} "
        f"subjects{where}, of whom {(is_undated & found.discontinued).sum()} discontinued."
    )


def _by_visit(section: Section) -> _Wording:
    trial = section.trial
    names = section.baseline_and_visits
    endpoint, ticks = len(trial.visits), []
    for step in range(1, endpoint + 1):
        shown = [0, *reversed(range(endpoint, step - 1, -step))]  # the endpoint is always among them
        ticks.append({float(position): names[position] for position in shown})
    notes = [
        "Kaplan–Meier estimate of the percentage with no value at a visit or at any later one. A subject drops out at "
        "the visit after the last one observed; those with a value at the endpoint are censored there, whatever they "
        "missed before. This is the end of this outcome's values, not of treatment or of the study.",
        "Every subject is included. Visits are evenly spaced; days are not used, since the data do not tell for nearly "
        "everyone both who discontinued and when.",
    ]
    if trial.events and (trial.events.post_event & np.isnan(trial.outcome)).any():
        notes[1] += " Values that the analysis discards count as observed here."
    return _Wording("Time to Dropout, by Last Visit Observed", "Dropped out", "Analysis visit", ticks, notes, False)


# --- The drawing, which is laid out in points from the top left so that the numbers at risk stand under their ticks


def _draw(curves: Mapping[str, KaplanMeier], wording: _Wording, top: float) -> Figure:
    names, heading = [_name(arm) for arm in curves], f"At risk ({wording.event.lower()})"
    widest_name = max(text_width(line) for name in names for line in name.split("\n"))
    most_subjects = max(curve.subjects for curve in curves.values())
    widest_cell = text_width(f"{most_subjects} ({most_subjects})")
    left = max(SAMPLE + widest_name, text_width(heading)) + 14 + widest_cell / 2
    width = WIDTH_IN_POINTS - left - TOTALS - widest_cell / 2

    # A step at the endpoint would be hard to see, were the curve to end there.
    ends = [curve.last_steady_time + (0 if wording.in_days else PAST_ENDPOINT) for curve in curves.values()]
    x_limit = 1.01 * max(ends if wording.in_days else [*ends, max(wording.tick_choices[0]) + PAST_ENDPOINT])
    ticks = _ticks(wording.tick_choices, x_limit, width, widest_cell)

    height = 72 * height_above(wording.notes)
    row_heights = [LINE * _lines(name) + 2 for name in names]
    table_height = LINE + 4 + sum(row_heights)
    below_axes = table_height + 10 + LINE * (1 + max(map(_lines, ticks.values())))
    with drawing(height / 72) as canvas:
        canvas.set_layout_engine("none")
        box = (left / WIDTH_IN_POINTS, below_axes / height, width / WIDTH_IN_POINTS, 1 - (below_axes + 6) / height)
        axes = canvas.add_axes(box, xlim=(0, x_limit), ylim=(-0.02 * top, top))
        axes.set(xlabel=wording.x_label, ylabel=f"{wording.event}, cumulative %")
        axes.set_xticks(list(ticks), list(ticks.values()), linespacing=1)

        page = canvas.add_axes((0, 0, 1, 1), xlim=(0, WIDTH_IN_POINTS), ylim=(height, 0))
        page.set_axis_off()
        y = height - table_height
        page.text(2, y + LINE / 2, heading, va="center")
        page.text(WIDTH_IN_POINTS - 4, y + LINE / 2, "In all, n/N (%)", ha="right", va="center")
        y += LINE + 2
        columns = {tick: left + width * tick / x_limit for tick in ticks}
        for row, (curve, style) in enumerate(zip(curves.values(), series_styles(), strict=False)):
            # Markers only tell the arms apart, so each arm has them at places of its own.
            marked = (np.arange(MARKERS) + (row + 1) / (len(curves) + 1)) * x_limit / MARKERS
            _draw_curve(axes, curve, ends[row], marked, style, wording.in_days)
            _draw_row(page, y + row_heights[row] / 2, names[row], curve, columns, style)
            y += row_heights[row]
        return as_figure(canvas)


def _ticks(choices: Sequence[dict[float, str]], x_limit: float, width: float, widest_cell: float) -> dict[float, str]:
    """Return the first choice of ticks with room for the numbers at risk and whole words, and wrap its labels."""
    for choice in choices:
        ticks = {tick: label for tick, label in choice.items() if tick <= x_limit}
        room = min(width * np.diff([*ticks]).min(initial=x_limit) / x_limit - 6, WIDEST_LABEL)
        widest_word = max(map(text_width, " ".join(ticks.values()).split()))
        labels_fit = room >= widest_word and all(_lines(wrap(label, room)) <= 3 for label in ticks.values())
        if len(ticks) <= MOST_COLUMNS and room >= widest_cell and (labels_fit or room == WIDEST_LABEL):
            break
    return {tick: _on_lines(label, room, 3) for tick, label in ticks.items()}


def _name(arm: str) -> str:
    return _on_lines(arm, WIDEST_NAME, max(MOST_ARMS))


def _lines(text: str) -> int:
    return 1 + text.count("\n")


def _on_lines(text: str, width: float, most_lines: int) -> str:
    """Return the text wrapped to that width, and shortened if it would take more than `most_lines`."""
    room = most_lines * width
    while _lines(wrapped := wrap(shorten(text, room), width)) > most_lines and room > width:
        room -= 5
    return wrapped


def _draw_row(
    page: Any, y: float, name: str, curve: KaplanMeier, columns: Mapping[float, float], style: dict[str, Any]
) -> None:
    """Draw an arm's key and numbers. `columns` gives each tick's place on the page."""
    page.plot([2, SAMPLE / 2 - 2, SAMPLE - 6], [y] * 3, markevery=[1], **style)
    page.text(SAMPLE, y, name, va="center", linespacing=1)
    for time, x in columns.items():
        page.text(x, y, f"{curve.at_risk_at(time)} ({curve.events_by(time)})", ha="center", va="center")
    events, _, percentage = count(int(curve.events.sum()), curve.subjects).partition(" ")
    page.text(WIDTH_IN_POINTS - 4, y, f"{events}/{curve.subjects} {percentage}".strip(), ha="right", va="center")


def _draw_curve(
    axes: Any, curve: KaplanMeier, end: float, marked: Floats, style: dict[str, Any], shows_censoring: bool
) -> None:
    times = np.concatenate([[0], curve.times[curve.times < end], [end]])
    axes.step(times, 100 * curve.incidence_at(times), where="post", **{**style, "marker": ""})
    marked = marked[marked <= end]
    axes.plot(marked, 100 * curve.incidence_at(marked), **{**style, "linestyle": ""})
    if shows_censoring:
        censored = curve.times[(curve.censored > 0) & (curve.times <= end)]
        axes.plot(censored, 100 * curve.incidence_at(censored), "k|", markersize=6, markeredgewidth=0.6)
