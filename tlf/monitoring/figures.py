"""These figures show a blinded trial's follow-up by visit and by site, and the trend of its SD and dropout rate."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from rtbmi.methods.monitoring.figures import Monitoring
from rtbmi.methods.wording import visit_name
from rtbmi.tlf.figures.canvas import WIDTH_IN_POINTS, as_figure, drawing, height_above
from rtbmi.tlf.model import Figure, Output
from rtbmi.tlf.monitoring.tables import states_notes, trend_notes
from rtbmi.tlf.render.fonts import shorten, text_width
from rtbmi.tlf.results import StudyResults

SHADES = {"Seen": "0.88", "Missed": "0.62", "Lost": "0.35", "Overdue": "black", "Not yet due": "white"}
MOST_SITES = 40


def follow_up_figure(study: StudyResults, monitoring: Monitoring) -> Iterator[Output]:
    visits, notes = monitoring.visits, states_notes(study.whole, monitoring)
    counts = _by_state(visits).assign(**{"Not yet due": visits["enrolled"] - visits["due"]})
    figure = _stacked_bars([visit_name(visit) for visit in visits["visit"]], counts, "Subjects", notes)
    yield Output("Follow-up by Visit", figure, notes, kind="Figure", number="M1")


def sites_figure(study: StudyResults, monitoring: Monitoring) -> Iterator[Output]:
    if monitoring.sites.empty:
        return
    totals = monitoring.sites.groupby("site", sort=False).sum(numeric_only=True)
    totals = totals.assign(unseen=totals["due"] - totals["seen"]).sort_values("unseen", ascending=False, kind="stable")
    which = f"the {MOST_SITES} of {len(totals)} sites" if len(totals) > MOST_SITES else "the sites"
    about = (
        f"The bars add up all visits, for {which} ({monitoring.follow_up.site_column}) in order of how many they lack."
    )
    notes, shown = [about, *states_notes(study.whole, monitoring)], totals.head(MOST_SITES)
    figure = _stacked_bars(list(shown.index), _by_state(shown), "Visits that are due", notes)
    yield Output("Follow-up by Site", figure, notes, kind="Figure", number="M2")


def _by_state(table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({name: table[name.lower()] for name in SHADES if name.lower() in table})


def _stacked_bars(labels: Sequence[str], counts: pd.DataFrame, axis: str, notes: Sequence[str]) -> Figure:
    """Draw a bar for each label, with a part for each column of the counts."""
    with drawing(height_above(notes)) as canvas:
        axes, top = canvas.subplots(), np.zeros(len(labels))
        for name, heights in counts.items():
            style: Any = {"facecolor": SHADES[str(name)], "edgecolor": "black", "linewidth": 0.5, "label": name}
            axes.bar(range(len(labels)), heights, 0.7, bottom=top, **style)
            top = top + heights.to_numpy()
        fits = max(map(text_width, labels)) < 0.8 * WIDTH_IN_POINTS / len(labels)
        axes.set_xticks(range(len(labels)), labels if fits else [shorten(label, 90) for label in labels])
        axes.tick_params(axis="x", labelrotation=0 if fits else 90)
        axes.set(ylabel=axis, ylim=(0, 1.03 * max(top.max(), 1)))
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        canvas.legend(loc="outside lower center", ncols=len(counts.columns))
        return as_figure(canvas)


def trend_figure(study: StudyResults, monitoring: Monitoring) -> Iterator[Output]:
    trend, notes = monitoring.trend, trend_notes(study.whole, monitoring)
    if trend[["sd", "dropout_rate"]].count().max() < 2:  # One point is no trend.
        return
    is_dated = (trend["data_cut"] != "").all()
    times = pd.to_datetime(trend["data_cut"]).to_numpy("datetime64[D]").astype(int) if is_dated else trend.index + 1
    ticks = np.unique(np.linspace(min(times), max(times), 4).round().astype(int))
    with drawing(height_above(notes, 3.6)) as canvas:
        panels = {"Pooled SD": trend["sd"], "Dropout rate, %": 100 * trend["dropout_rate"]}
        for axes, (label, values) in zip(canvas.subplots(1, 2, sharex=True), panels.items(), strict=True):
            axes.plot(times, values, color="black", marker="o" if len(trend) < 40 else "", markersize=4, clip_on=False)
            axes.set_xticks(ticks, ticks.astype("datetime64[D]").astype(str) if is_dated else ticks)
            highest = 1.15 * values.max() if values.max() > 0 else 1
            axes.set(xlabel="Data cut" if is_dated else "Refresh", ylabel=label, ylim=(0, highest))
        figure = as_figure(canvas)
    yield Output("Pooled SD and Dropout Rate, by Data Cut", figure, notes, kind="Figure", number="M3")
