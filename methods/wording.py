"""The words in which an estimator describes a finished analysis, and the phrases that they are made from.

Tables, figures, the first page, the notebook and ars.json take all that they say of an estimator from its
`Description`. `describe` returns one for any estimator, and an estimator with more to say has a function of its own.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import ROUND_HALF_UP, Context, Decimal
from math import isfinite
from typing import Literal, NamedTuple

import numpy as np

from rtbmi.methods.contract import Estimator, Measure
from rtbmi.methods.result import Result
from rtbmi.methods.trial import Flags, Trial
from rtbmi.schemas.study import Analysis


@dataclass(frozen=True)
class FinishedAnalysis:
    """One analysis with its result, which is all that an estimator needs to describe it."""

    analysis: Analysis
    trial: Trial  # as it was recorded, with the arms in the report's order
    parameter: str  # the outcome's name
    result: Result

    @property
    def endpoint(self) -> str:
        return visit_name(self.trial.visits[-1])

    @property
    def reference(self) -> str:
        return self.trial.arms[self.trial.reference]

    @property
    def has_missing(self) -> bool:
        return bool(np.isnan(self.trial.outcome).any())

    @property
    def primary_inference(self) -> str:
        return self.result.diagnostics.primary

    @property
    def inferences(self) -> list[str]:
        """The names of the inferences that were made, with the primary one first."""
        return list(dict.fromkeys([self.primary_inference, *self.result.table["inference"]]))


class Headline(NamedTuple):
    """The names of the measures that a report leads with. One that an estimator lacks is empty."""

    of_arm: str
    against_reference: str
    of_contrast: str

    @property
    def comparisons(self) -> tuple[str, str]:
        return self.against_reference, self.of_contrast


class TableLine(NamedTuple):
    """A line of a table that has a column for each arm and contrast. It shows one thing of each of these measures."""

    quantities: Sequence[str]
    label: str
    shows: Literal["estimate", "estimate and SE", "interval", "p-value", "p-value at the margin", "conclusion"]


Paragraph = tuple[str, Iterable[str]]  # A method's name, and the sentences that are true of it in one analysis.
Setting = tuple[str, str]  # A label and its text, in the table of settings. A label may have several lines.


@dataclass(frozen=True, kw_only=True, eq=False)
class Variable:
    """The words for one thing that an estimator derives from the outcome, such as the change from baseline."""

    estimator: Estimator
    headline: Headline
    name: str = ""  # This is the `variable` of its quantities.
    definition: str = ""  # It tells this from the estimator's other variables, as in "value < 7".
    title: str = ""  # It is the name and the definition together, as a heading has them.
    missing_values: str = ""  # This is how it treats a missing endpoint, if not by the analysis's imputation.

    sentence: str  # The first page says that this "was" the estimate.
    axis: str  # The summary and the forest plot call its comparisons this.
    details: tuple[str, ...] = ()  # They add these, to tell it from others of that definition.
    labels: Mapping[str, str]  # These name each measure in full, by its name in the results.
    short_labels: Mapping[str, str]  # These name them in a column's head or on an axis.
    caption: Callable[[str, str], str]  # It names a measure together with a time, such as "at Week 26", in a notebook.
    notes: Sequence[str]  # These sentences say how it was estimated, in ars.json.

    counts: Sequence[tuple[str, Flags]] = ()  # Its table counts these subjects in each arm, under these labels.
    blocks: Sequence[tuple[str, Sequence[TableLine]]]  # Its table then has these lines, under each inference.

    @property
    def question(self) -> tuple[str, str]:
        """What is asked of the outcome. It is equal in analyses that ask the same by different methods."""
        return self.estimator.name, self.definition


@dataclass(frozen=True, kw_only=True, eq=False)
class Description:
    """All that the outputs say of one estimator in one analysis."""

    estimator: Estimator
    variables: Sequence[Variable]
    title: str  # It begins the titles of its tables and figures.
    subject: str  # A sentence that sets it against the mean calls it this.

    # Footnotes of its table.
    model: str  # This says what was fitted.
    derivation: str = ""  # This follows the note on imputation, and says how its variables were derived.
    abbreviations: str = "CI = confidence interval; NE = not estimable; SE = standard error."
    inference_notes: Mapping[str, str] = field(default_factory=dict)  # These describe inferences of its own, by name.
    subgroup_model: str = (
        "imputation, and each level is then analysed by itself"  # It ends "Each subgroup has its own".
    )

    # The attributes of its estimand in ICH E9(R1).
    estimand_variable: str
    estimand_summary: str
    estimand_events: Sequence[str] = ()  # These are added to what the analysis's events say.

    # The appendix.
    analysed_by: Sequence[str] = ()  # These sentences are for the paragraph on the primary analysis.
    methods: Sequence[Paragraph]
    settings: Sequence[Setting]
    inference_details: Mapping[str, str] = field(default_factory=dict)  # These follow an inference's name there.
    in_place_of_imputation: str = ""  # A model of the observed values is called this where others name their strategy.
    fit_remarks: tuple[int, str] | None = None  # Such a model gives its iterations and a remark to the diagnostics.


def describe(estimator: Estimator, finished: FinishedAnalysis) -> Description:
    """Return an estimator's own description of an analysis, or else one that is made from what it declares."""
    if estimator.describe:
        return estimator.describe(estimator, finished)
    of_outcome = f"{response_name(finished)} from baseline in {finished.parameter}"
    labels = {measure.name: upper_first(measure.label) for measure in estimator.measures}
    first_of_kind = {measure.of: measure.name for measure in reversed(estimator.measures)}
    headline = Headline(*(first_of_kind.get(kind, "") for kind in ("arm", "comparison", "contrast")))
    compared = (estimator.comparison or estimator.measures[0]).label
    model = f"{estimator.method.removesuffix('.')} ({estimator.citation})." if estimator.citation else estimator.method
    variable = Variable(
        estimator=estimator,
        headline=headline,
        sentence=f"the {compared} against {finished.reference}, for the {of_outcome},",
        axis=f"{compared} against {finished.reference}",
        details=(response_name(finished),),
        labels=labels,
        short_labels=labels,
        caption=lambda quantity, when: f"{labels[quantity]} {when} ({response_name(finished)} from baseline)",
        notes=[model],
        blocks=[("", [line for measure in estimator.measures for line in _lines_of(measure, finished.analysis)])],
    )
    return Description(
        estimator=estimator,
        variables=[variable],
        title=estimator.title,
        subject=f"the {estimator.name}",
        model=f"The response is the {of_outcome}. Arms are compared with {finished.reference}. {model}",
        estimand_variable=f"{upper_first(of_outcome)} at {finished.endpoint}.",
        estimand_summary=f"{labels[headline.against_reference or estimator.measures[0].name]}.",
        analysed_by=[model],
        methods=[(upper_first(estimator.name), [model])],
        settings=[(upper_first(estimator.name), model)],
    )


def _lines_of(measure: Measure, analysis: Analysis) -> Iterator[TableLine]:
    """Yield the lines that show a measure's estimate, its interval and, for a comparison, its test."""
    names, label = [measure.name], upper_first(measure.label) + ", %" * measure.percent
    if measure.log_scale:  # its SE is of its log, and would mislead beside it
        yield TableLine(names, label, "estimate")
    else:
        yield TableLine(names, f"{label} (SE)", "estimate and SE")
    yield TableLine(names, f"{level(analysis.alpha)} CI of the {measure.label}", "interval")
    if measure.compares_arms and measure.has_p_value:
        yield TableLine(names, f"P-value of the {measure.label}", "p-value")
    if measure.takes_margin and analysis.margin:
        yield TableLine(names, "One-sided p-value for non-inferiority", "p-value at the margin")


# --- Phrases that the estimators and the report share.

LONGEST_NOTE = 700  # characters. Footnotes repeat on each page, so longer ones would leave no room for rows


IN_APPENDIX = "The table of settings, after the appendix of methods, gives"


def or_in_appendix(note: str, what: str) -> str:
    """For a footnote whose facts the appendix has too."""
    return note if len(note) <= LONGEST_NOTE else f"{IN_APPENDIX} {what}."


def visit_name(visit: str) -> str:
    return f"Visit {visit}" if visit.replace(".", "", 1).isdigit() else visit


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):.10g}%"


def fixed(value: float, places: int) -> str:
    """Halves go away from zero, as in SAS, and zero has no sign."""
    if not isfinite(value):
        return NOT_ESTIMABLE
    # Thirteen digits, so that 2.675, which is stored as 2.67499..., is a half.
    rounded = Decimal(f"{value:.13g}").quantize(Decimal(1).scaleb(-places), ROUND_HALF_UP, Context(prec=400))
    return f"{abs(rounded) if rounded == 0 else rounded:f}"


NOT_ESTIMABLE = "NE"


def join_with_and(words: Sequence[str]) -> str:
    return f"{', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else "".join(words)


def counted(count: int, one: str, several: str = "") -> str:
    return f"1 {one}" if count == 1 else f"{count} {several or one + 's'}"


def lower_first(text: str) -> str:
    return text[0].lower() + text[1:]


def upper_first(text: str) -> str:
    return text[:1].upper() + text[1:]


def mean_name(section: FinishedAnalysis) -> str:
    return "Mean" if section.analysis.estimator == "direct" else "LS mean"


def response_title(section: FinishedAnalysis) -> str:
    """What the analysis's headline estimates are of, as a title has it."""
    if section.analysis.on_logs:
        return "Ratio to Baseline"
    return "Percent Change from Baseline" if section.analysis.response == "percent-change" else "Change from Baseline"


def response_name(section: FinishedAnalysis) -> str:
    """What the model is of, as a sentence has it."""
    if section.analysis.on_logs:
        return "change in log"
    return "percent change" if section.analysis.response == "percent-change" else "change"


def headline_name(section: FinishedAnalysis) -> str:
    """Of each arm's estimate."""
    if section.analysis.on_logs:
        return f"Geometric {mean_name(section).replace('Mean', 'mean')} ratio to baseline"
    return f"{mean_name(section)} {response_name(section)} from baseline"


def baseline_name(section: FinishedAnalysis) -> str:
    """As a term of a model."""
    return "log baseline" if section.analysis.on_logs else "baseline"


def model_terms(section: FinishedAnalysis) -> str:
    return join_with_and(["arm", baseline_name(section), *section.analysis.covariates, *section.analysis.factors])


def or_contrast(section: FinishedAnalysis, joint: str = ", or") -> str:
    """Ends the label of a row or column of comparisons, where some of them are contrasts."""
    return f"{joint} contrast" if section.analysis.contrasts else ""
