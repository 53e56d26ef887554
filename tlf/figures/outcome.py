"""Figures of one analysis."""

from math import ceil
from typing import Any

import numpy as np

from rtbmi.methods.descriptive import endpoint_distributions
from rtbmi.tlf.figures.canvas import WIDTH, drawing, finish, series_styles
from rtbmi.tlf.model import Output, Section, visit_name
from rtbmi.tlf.render.fonts import text_width, wrap
from rtbmi.tlf.text import prose
from rtbmi.tlf.text.numbers import level

POINTS = 72 * WIDTH


def change_over_time(section: Section) -> Output:
    trial = section.trial
    results = [section.rows(visit) for visit in trial.visits]
    labels = ["Baseline", *map(visit_name, trial.visits)]
    with drawing() as canvas:
        axes, lines = canvas.subplots(), []
        axes.axhline(0, color="0.6", linewidth=0.6)
        for i, (arm, style) in enumerate(zip(trial.arm_order, series_styles(), strict=False)):
            rows = [result["lsmean", trial.arms[arm]] for result in results]
            x = np.arange(1, len(labels)) + (i - (len(trial.arms) - 1) / 2) * min(
                0.012 * len(labels), 0.7 / len(trial.arms)
            )
            axes.vlines(x, [row.lower for row in rows], [row.upper for row in rows], color="black", linewidth=0.7)
            lines += axes.plot([0, *x], [0, *(row.estimate for row in rows)], **style)
        room = 0.85 * POINTS / len(labels)
        if max(text_width(word) for label in labels for word in label.split()) < room:
            axes.set_xticks(range(len(labels)), [wrap(label, room) for label in labels])
        else:
            axes.set_xticks(range(len(labels)), [wrap(label, 90) for label in labels], rotation=90)
        axes.set_ylabel(f"{section.mean} change from baseline")
        columns = min(len(lines), 3 if len(lines) != 4 else 4)
        names = [wrap(trial.arms[arm], POINTS / columns - 70) for arm in trial.arm_order]
        canvas.legend(lines, names, loc="outside lower center", ncols=columns, handlelength=3.5)
        figure = finish(canvas)
    inference = prose.INFERENCES[section.primary]
    bars = f"Bars are {level(section.analysis.alpha)} confidence intervals ({inference})."
    notes = [f"{prose.imputation_note(section)} {bars} LS = least squares."]
    return Output("change-figure", "Change from Baseline over Time", figure, notes, "Figure")


def distribution_curves(section: Section) -> Output:
    trial = section.trial
    styles: dict[str, dict[str, Any]] = {
        "Baseline": {"color": "0.65", "linewidth": 2.6},
        "Observed": {"color": "black"},
        "Imputed": {"color": "black", "linestyle": "--"},
    }
    rows = ceil(len(trial.arms) / 4)
    columns = ceil(len(trial.arms) / rows)
    with drawing() as canvas:
        panels, lines = canvas.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel(), {}
        for axes, arm in zip(panels, trial.arm_order, strict=False):
            values = endpoint_distributions(trial, section.result, arm)
            for name in (name for name in styles if values[name].size):
                # At most 200 steps, which is finer than print shows.
                share = np.linspace(0, 1, min(values[name].size, 200) + 1)
                steps = np.quantile(values[name], np.r_[0, (share[1:] + share[:-1]) / 2], method="inverted_cdf")
                (lines[name],) = axes.step(steps, 100 * share, where="post", **styles[name])
            axes.set_title(wrap(trial.arms[arm], POINTS / columns - 40))
        for axes in panels[len(trial.arms) :]:
            axes.set_visible(False)
        canvas.supxlabel(wrap(section.data.parameter, POINTS - 60))
        canvas.supylabel("Cumulative percentage of subjects")
        canvas.legend(lines.values(), lines, loc="outside upper center", ncols=3, handlelength=3.5)
        figure = finish(canvas)
    pooled = f"The curve of imputed values pools the first {section.result.endpoints.shape[1]} imputations."
    notes = [f"{prose.imputation_note(section)} {pooled}"]
    title = f"Distribution of Baseline, and of Observed and Imputed Values at {section.endpoint}"
    return Output("distribution-figure", title, figure, notes, "Figure")
