"""An estimator describes a finished analysis in these records, with the help of these phrases.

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
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Analysis
from rtbmi.schemas.study.method import OBSERVED


@dataclass(frozen=True)
class FinishedAnalysis:
    """This holds one analysis with its result, which is all that an estimator needs to describe it."""

    analysis: Analysis
    trial: Trial  # as it was recorded, with the arms in the report's order
    parameter: str  # the outcome's name
    result: Result
    # In an analysis plan, the trial is made up and the result is blank. A sentence that would report what the data
    # showed must then give the rule that will be applied to them.
    is_planned: bool = field(default=False, kw_only=True)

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
        """Return the names of the inferences that were made, with the primary one first."""
        return list(dict.fromkeys([self.primary_inference, *self.result.table["inference"]]))

    @property
    def in_each_dataset(self) -> str:
        """Return the end of a clause on what was fitted or derived, which is empty where there is only one dataset."""
        return "" if self.analysis.draws_nothing else " in each completed dataset"

    def analysed(self, visit: int = -1) -> Flags:
        """Flag the subjects whom no strategy leaves out of the analysis of a visit, by default the endpoint."""
        return np.asarray(self.result.imputed_by[:, visit] != OBSERVED)


class Headline(NamedTuple):
    """These are the names of the measures that a report leads with. One that an estimator lacks is empty."""

    of_arm: str
    against_reference: str  # or else of a trend over the arms
    of_contrast: str

    @property
    def comparisons(self) -> tuple[str, str]:
        return self.against_reference, self.of_contrast


class TableLine(NamedTuple):
    """A line shows one thing of each of these measures, in a table with a column for each arm and contrast."""

    quantities: Sequence[str]
    label: str
    shows: Literal["estimate", "estimate and SE", "interval", "p-value", "p-value at the margin", "conclusion"]


Paragraph = tuple[str, Iterable[str]]  # A method's name, and the sentences that are true of it in one analysis.
Setting = tuple[str, str]  # A label and its text, in the table of settings. A label may have several lines.


@dataclass(frozen=True, kw_only=True, eq=False)
class Variable:
    """These words are for one thing that an estimator derives from the outcome, such as the change from baseline."""

    estimator: Estimator
    headline: Headline
    also_in_subgroups: str = ""  # The table of subgroups shows this comparison beside that of the headline.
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
        """Return what is asked of the outcome, which is equal in analyses that ask the same by different methods."""
        return self.estimator.name, self.definition


@dataclass(frozen=True, kw_only=True, eq=False)
class Description:
    """This is all that the outputs say of one estimator in one analysis."""

    estimator: Estimator
    variables: Sequence[Variable]
    title: str  # It begins the titles of its tables and figures.
    subject: str  # A sentence that sets it against the mean calls it this.
    may_fail: str = ""  # This is what a resample may be unable to estimate, as in "an odds ratio".
    tipping_note: str = ""  # Where it has no tipping points, this says that those shown are of the means.
    monte_carlo: Mapping[str, str] = field(default_factory=dict)  # These measures have their Monte Carlo error shown.

    # Footnotes of its table.
    model: str  # This says what was fitted.
    derivation: str = ""  # This follows the note on imputation, and says how its variables were derived.
    abbreviations: str = "CI = confidence interval; NE = not estimable; SE = standard error."
    inference_notes: Mapping[str, str] = field(default_factory=dict)  # These describe inferences of its own, by name.
    subgroup_model: str = ""  # It ends "Each subgroup has its own", unless each level is simply analysed by itself.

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
    model_name: str = ""  # A model of the means other than the ANCOVA is called this in short.
    fit_remarks: tuple[int, str] | None = None  # Such a model gives its iterations and a remark to the diagnostics.

    @property
    def has_contrasts(self) -> bool:
        return any(measure.of == "contrast" for measure in self.estimator.measures)

    @property
    def is_of_trend(self) -> bool:
        """Tell whether all that it estimates is a trend over the arms, so that its rows have no arm."""
        return all(measure.of == "trend" for measure in self.estimator.measures)


def describe(estimator: Estimator, finished: FinishedAnalysis) -> Description:
    """Return an estimator's own description of an analysis, or else one that is made from what it declares."""
    if estimator.describe:
        return estimator.describe(estimator, finished)
    analysis, reference, response = finished.analysis, finished.reference, response_name(finished)
    of_outcome = response_of_outcome(finished)
    labels = {measure.name: upper_first(measure.label) for measure in estimator.measures}
    estimates = [measure for measure in estimator.measures if not measure.is_statistic] or estimator.measures
    first_of_kind = {measure.of: measure.name for measure in reversed(estimates)}
    leading = next((measure for measure in estimates if measure.of in ("comparison", "trend")), estimates[0])
    compared, is_trend = leading.label, leading.of == "trend"
    against = "" if is_trend else f" against {reference}"
    printed_as_fitted = [measure for measure in estimates if not (measure.log_scale or measure.percent)]

    # Its keys tell it from the same estimator in another analysis. One that only asks for it says nothing.
    keys = {key: analysis.own_key(key) for key in estimator.settings.model_fields}
    stated = ", ".join(f"{key} = {value}" for key, value in keys.items() if key != estimator.key or value is not True)
    with_keys = f", with {stated}" if stated else ""
    source = f" ({estimator.citation})" if estimator.citation else ""
    method = f"{estimator.method.removesuffix('.')}{with_keys}{source}."

    with_reference = "" if is_trend else f" Arms are compared with {reference}."

    variable = Variable(
        estimator=estimator,
        headline=Headline(
            first_of_kind.get("arm", ""),
            leading.name if leading.of in ("comparison", "trend") else "",
            first_of_kind.get("contrast", ""),
        ),
        definition=stated,
        title=stated,
        sentence=f"the {compared}{against}, for the {of_outcome}{with_keys},",
        axis=f"{compared}{against}, for the {response}",
        labels=labels,
        short_labels=labels,
        caption=lambda quantity, when: f"{labels[quantity]} {when} ({full_response_name(finished)}{with_keys})",
        notes=[method],
        blocks=[("", [line for measure in estimator.measures for line in _lines_of(measure, analysis)])],
    )
    return Description(
        estimator=estimator,
        variables=[variable],
        title=estimator.title,
        subject=f"the {estimator.name}",
        may_fail=f"the {estimator.name}",
        tipping_note=f"This concerns the means: the {compared} may tip at another δ.",
        monte_carlo={measure.name: labels[measure.name] for measure in printed_as_fitted},
        model=f"The response is the {of_outcome}.{with_reference} {method}",
        estimand_variable=f"{upper_first(of_outcome)} at {finished.endpoint}.",
        estimand_summary=f"{upper_first(compared)}{with_keys}.",
        analysed_by=[f"The {compared} was estimated from the {response}{finished.in_each_dataset}.", method],
        methods=[(upper_first(estimator.name), [method])],
        settings=[(upper_first(estimator.name), method)],
    )


def _lines_of(measure: Measure, analysis: Analysis) -> Iterator[TableLine]:
    """Yield the lines that show a measure's estimate, its interval and, for a comparison, its test."""
    names, label = [measure.name], upper_first(measure.label) + ", %" * measure.percent
    if measure.is_statistic:  # which has no interval
        yield TableLine(names, label, "estimate")
        yield TableLine(names, f"P-value of the {measure.label}", "p-value")
        return
    if measure.log_scale:  # its SE is of its log, and would mislead beside it
        yield TableLine(names, label, "estimate")
    else:
        yield TableLine(names, f"{label} (SE)", "estimate and SE")
    yield TableLine(names, f"{level(analysis.alpha)} CI of the {measure.label}", "interval")
    if measure.compares_arms and measure.has_p_value and not measure.tested_by:  # or the statistic's line has it
        yield TableLine(names, f"P-value of the {measure.label}", "p-value")
    if measure.takes_margin and analysis.margin:
        yield TableLine(names, "One-sided p-value for non-inferiority", "p-value at the margin")
    if measure.better or ((measure.takes_margin or measure.follows_better) and analysis.better):
        yield TableLine(names, "Conclusion", "conclusion")


# --- Phrases that the estimators and the report share.

LONGEST_NOTE = 700  # characters. Footnotes repeat on each page, so longer ones would leave no room for rows
NOT_ESTIMABLE = "NE"
IN_APPENDIX = "The table of settings, after the appendix of methods, gives"


def or_in_appendix(note: str, what: str) -> str:
    """Return a footnote, or if it is too long a sentence that sends the reader to the appendix for `what`."""
    return note if len(note) <= LONGEST_NOTE else f"{IN_APPENDIX} {what}."


def visit_name(visit: str) -> str:
    return f"Visit {visit}" if visit.replace(".", "", 1).isdigit() else visit


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):.10g}%"


def fixed(value: float, places: int) -> str:
    """Return a number with so many decimals. Halves go away from zero, as in SAS, and zero has no sign."""
    if not isfinite(value):
        return NOT_ESTIMABLE
    # Thirteen digits, so that 2.675, which is stored as 2.67499..., is a half.
    rounded = Decimal(f"{value:.13g}").quantize(Decimal(1).scaleb(-places), ROUND_HALF_UP, Context(prec=400))
    return f"{abs(rounded) if rounded == 0 else rounded:f}"


def join_with_and(words: Sequence[str]) -> str:
    return f"{', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else "".join(words)


def counted(count: int, one: str, several: str = "") -> str:
    return f"1 {one}" if count == 1 else f"{count} {several or one + 's'}"


def lower_first(text: str) -> str:
    return text[0].lower() + text[1:]


def upper_first(text: str) -> str:
    return text[:1].upper() + text[1:]


def mean_name(finished: FinishedAnalysis) -> str:
    return "Mean" if finished.analysis.estimator == "direct" else "LS mean"


def is_from_baseline(finished: FinishedAnalysis) -> bool:
    """Tell whether the response is a change of some kind, and not the value itself."""
    return "change" in finished.analysis.response


def response_name(finished: FinishedAnalysis) -> str:
    """Return the short name of what the model is of, such as "percent change" or "value"."""
    if finished.analysis.on_logs:
        return "change in log" if is_from_baseline(finished) else "log value"
    return finished.analysis.response.replace("-", " ")


def full_response_name(finished: FinishedAnalysis) -> str:
    """Return the whole name of what the model is of, such as "percent change from baseline" or "value"."""
    return response_name(finished) + " from baseline" * is_from_baseline(finished)


def printed_response_name(finished: FinishedAnalysis) -> str:
    """Return the whole name of what the means are of. On logs, they are printed after being transformed back."""
    if finished.analysis.on_logs:
        return "ratio to baseline" if is_from_baseline(finished) else "value"
    return full_response_name(finished)


def response_of_outcome(finished: FinishedAnalysis, as_printed: bool = False) -> str:
    """Return the response with the outcome's name, as in "change from baseline in HbA1c" or "value of CIBIC+"."""
    response = printed_response_name(finished) if as_printed else full_response_name(finished)
    return f"{response} {'in' if is_from_baseline(finished) else 'of'} {finished.parameter}"


def response_title(finished: FinishedAnalysis) -> str:
    """Return what the means are of, as a title has it."""
    return printed_response_name(finished).title().replace(" From ", " from ").replace(" To ", " to ")


def headline_name(finished: FinishedAnalysis) -> str:
    """Return the name of each arm's estimate, such as "LS mean change from baseline"."""
    mean = mean_name(finished)
    if finished.analysis.on_logs:
        mean = f"Geometric {mean.replace('Mean', 'mean')}"
    return f"{mean} {printed_response_name(finished)}"


def baseline_name(finished: FinishedAnalysis) -> str:
    """Return the baseline's name as a term of a model."""
    return "log baseline" if finished.analysis.on_logs else "baseline"


def adjusting_terms(finished: FinishedAnalysis) -> list[str]:
    """Return the names of a model's terms beside the arm. One that is constant in the population is left out."""
    analysis, constant = finished.analysis, set(map(match_key, finished.trial.constant_terms))
    named = [name for name in (*analysis.covariates, *analysis.factors) if match_key(name) not in constant]
    return [baseline_name(finished), *named] if finished.trial.has_baseline else named


def model_terms(finished: FinishedAnalysis) -> str:
    return join_with_and(["arm", *adjusting_terms(finished)])


def or_contrast(finished: FinishedAnalysis, joint: str = ", or") -> str:
    """Return the end of a label for some comparisons, if some of them are contrasts."""
    return f"{joint} contrast" if finished.analysis.contrasts else ""
