"""The sentences on what is estimated: its scale, contrasts of arms and averages of visits."""

from collections.abc import Iterable, Iterator

from rtbmi.methods.wording import join_with_and, or_in_appendix
from rtbmi.tlf.results import Section


def scale_note(section: Section) -> str:
    """Empty for a change from baseline."""
    if section.analysis.on_logs:
        return "Values are analysed as natural logs; ratios and their intervals are transformed back."
    if section.analysis.response == "percent-change":
        logs = " Missing values are imputed as logs." if section.analysis.only_imputes_on_logs else ""
        return f"Percent change is 100 × (value − baseline) / baseline; differences are in percentage points.{logs}"
    return ""


def contrast_weights(section: Section, name: str) -> str:
    """Such as: "Pooled" = 0.5 × High + 0.5 × Low − 1 × Placebo."""
    weights = section.weights_of(name)
    terms = [f"{'−' if weight < 0 else '+'} {abs(weight):g} × {arm}" for arm, weight in weights.items()]
    return f'"{name}" = {" ".join(terms).removeprefix("+ ")}'


def contrasts_note(section: Section, names: Iterable[str] = (), of_means: bool = True) -> str:
    """Of the contrasts named, or of all. Empty if there is none."""
    weights = [contrast_weights(section, name) for name in names or section.analysis.contrasts]
    if not weights:
        return ""
    noun = "Contrasts" if len(weights) > 1 else "Contrast"
    scale = ", on the log scale" if section.analysis.on_logs and of_means else ""
    return f"{noun}{scale}: {'; '.join(weights)}."


def averages_note(section: Section) -> str:
    """Empty if there is none."""
    averages = [f'"{name}" = {join_with_and(section.visits_of(name))}' for name in section.analysis.average]
    if not averages:
        return ""
    noun = "Averages" if len(averages) > 1 else "Average"
    return f"{noun} of visits, with equal weights: {'; '.join(averages)}."


def estimate_notes(section: Section) -> Iterator[str]:
    """The scale, contrasts and averages as one footnote, if there is anything to say."""
    sentences = [
        scale_note(section),
        or_in_appendix(contrasts_note(section), "the weights of each contrast"),
        or_in_appendix(averages_note(section), "the visits of each average"),
    ]
    if any(sentences):
        yield " ".join(filter(None, sentences))
