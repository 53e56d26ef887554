"""The appendix of methods is written from the analyses' settings and diagnostics. Start at `methods_appendix`."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

from rtbmi.methods.imputation.em import PRIOR_SUBJECTS
from rtbmi.methods.inference.resampling import MOST_FAILED, nonlinear_keys
from rtbmi.methods.multiplicity.hypotheses import without_direction_of_benefit
from rtbmi.methods.multiplicity.words import OF_PARTS, TAKEN_AS_GIVEN, source_notes
from rtbmi.methods.result import Resampling
from rtbmi.methods.wording import Paragraph, join_with_and, level, upper_first, visit_name
from rtbmi.schemas.study import Study
from rtbmi.tlf.model import Output, Text
from rtbmi.tlf.results import Section, StudyResults
from rtbmi.tlf.text.appendix.strategies import assumption_words, filled_terms_methods, further_steps, strategy_methods
from rtbmi.tlf.text.filled_values import assumptions, filled_terms_notes, numbers_analysed
from rtbmi.tlf.text.footnotes import lender_name, without_tipping_points
from rtbmi.tlf.text.terms import (
    ESTIMATORS,
    INFERENCES,
    has_equal_weights,
    inference_in_a_sentence,
    records_used,
    resampled_within,
    strategy_names,
    who_was_selected,
    whose_endpoint_was_due,
)


def _merged(sections: Sequence[Section], describe: Callable[[Section], Iterable[Paragraph]]) -> list[str]:
    """Return a paragraph for each method. It, and each of its sentences, names its analyses unless true of all."""
    methods: dict[str, dict[str, list[str]]] = {}  # the ids of analyses, by method and then by sentence
    for section in sections:
        for method, sentences in describe(section):
            for sentence in sentences:
                methods.setdefault(method, {}).setdefault(sentence, []).append(section.analysis.id)

    everyone = [section.analysis.id for section in sections]
    paragraphs = []
    for method, by_sentence in methods.items():
        users = [name for name in everyone if any(name in ids for ids in by_sentence.values())]
        paragraph = [f"{method}." if users == everyone else f"{method}, {_scope(users, everyone)}."]
        for sentence, ids in by_sentence.items():
            is_of_all = set(ids) == set(users)
            paragraph.append(sentence if is_of_all else f"{sentence.removesuffix('.')} ({_scope(ids, users)}).")
        paragraphs.append(" ".join(paragraph))
    return paragraphs


def _scope(some: Sequence[str], of: Sequence[str]) -> str:
    """Name `some` of the analyses, or the others if that is much shorter."""
    others = [name for name in of if name not in some]
    where, ids = ("except in", others) if len(some) > max(3, len(others)) else ("in", some)
    names = join_with_and([f'"{name}"' for name in ids])
    return f"{where} {'analyses' if len(ids) > 1 else 'analysis'} {names}"


PROCEDURES = {
    "sequence": "a fixed sequence: each was tested at the full α in the order listed, until one was not rejected",
    "holm": "Holm's step-down procedure",
    "hochberg": "Hochberg's step-up procedure, which assumes that the tests are independent or positively dependent",
    "graph": (
        "the graphical procedure of Bretz, Maurer, Brannath and Posch (2009): each began with its weight's share "
        "of α, and passed that on if it was rejected"
    ),
}


def _multiplicity(study: Study, is_planned: bool) -> Iterator[str]:
    testing = study.testing
    if not testing:
        yield "No interval or p-value is adjusted for multiplicity."
        return
    names = join_with_and([f'"{hypothesis.name}"' for hypothesis in testing.hypotheses])
    noun = "hypotheses" if len(testing.hypotheses) > 1 else "hypothesis"
    had = ("have" if len(testing.hypotheses) > 1 else "has") if is_planned else "had"
    procedure = PROCEDURES[testing.procedure]
    yield f"The {noun} {names} {had} a two-sided familywise α of {testing.alpha:g}, under {procedure}."
    if sources := list(source_notes(testing.tests)):
        yield from (*sources, TAKEN_AS_GIVEN)
    if testing.own_tests:
        yield f"Each {'other ' if sources else ''}p-value is that of its analysis's primary inference."
    if any(hypothesis.all_of for hypothesis in testing.hypotheses):
        yield OF_PARTS
    if any(test.subgroup for test in testing.tests):
        yield "A hypothesis within a subgroup has the p-value of its level, from the analysis of that subgroup."
    if any(test.test == "non-inferiority" for test in testing.tests):
        yield "A one-sided p-value for non-inferiority was doubled, to match the others."
    analyses = {analysis.id: analysis for analysis in study.analysis}
    undirected = without_direction_of_benefit(testing, analyses)
    if sum(map(len, undirected.values())) < len(testing.own_tests):
        where = "Where an analysis has a direction of benefit, a" if undirected else "A"
        yield f"{where} result in the wrong direction was never rejected, and passed on no α."
    if undirected:
        yield f"In {join_with_and(list(undirected))}, a result in either direction could be rejected."
    yield "No confidence interval is adjusted, and no other p-value."


# --- Scales and further estimates

INTERACTION_TESTS = {
    "rubin": "the D1 test of Li, Raghunathan and Rubin (1991)",
    "model": "an F test",
    "bootstrap": "a Wald test from the resamples' covariance, referred to Hotelling's T²",
    "jackknife": "a Wald χ² test from the resamples' covariance",
    "kenward-roger": "the scaled F test",
    "satterthwaite": "an F test",
    "sandwich": "an F test",
}


def _scales(section: Section) -> Iterator[Paragraph]:
    if section.analysis.on_logs:
        logs = (
            f"Natural logs of the outcome{' and its baseline' * section.trial.has_baseline} were taken before any "
            "other step. Estimates and confidence "
            "limits were transformed back to ratios of geometric means. Standard errors are of the logs."
        )
        yield "Log scale", [logs]
    elif section.analysis.response == "percent-change":
        percent = (
            "The response was 100 × (value − baseline) / baseline, derived from the values as they were observed or "
            "filled in. Differences are in percentage points."
        )
        logs = "Logs of the outcome and its baseline were imputed, and the values were then transformed back."
        imputes_logs = section.analysis.only_imputes_on_logs and not section.analysis.draws_nothing
        yield "Percent change", [logs, percent] if imputes_logs else [percent]


def _further_estimates(section: Section) -> Iterator[Paragraph]:
    analysis = section.analysis
    formed = ["Each has a standard error that allows for correlation among its parts."]
    if model := section.observed_model:
        formed.append(f"Each was formed from the {model.short_name}'s LS means and their covariance.")
    else:
        formed.append("Each was formed within each completed dataset, and within any resample.")
    if analysis.draws_nothing:
        formed.pop()
    if analysis.contrasts:
        yield "Contrasts of arms", formed
    if analysis.average:
        are_equal = has_equal_weights(section)
        weights = "equal weights" if are_equal else "the weights in the table of settings, which are scaled to sum to 1"
        sentences = [*formed, f"The visits had {weights}."]
        if analysis.uses_fitted_variance and not (section.observed_model or section.means.estimator.joins_visits):
            an_average = "Under Rubin's rules, an average" if "rubin" in section.inferences else "An average"
            sentences.append(f"{an_average} is the ANCOVA of each subject's average response.")
        if section.leaves_out_values:
            sentences.append("It has only the subjects who were analysed at all its visits.")
        yield "Averages of visits", sentences
    for description in section.descriptions[1:]:
        yield from description.methods
    if analysis.subgroups:
        yield "Subgroups", _subgroups(section)
    if analysis.tipping:
        shift = (
            f"A shift δ, on the scale of the response, was added to the {section.filled_adjective} endpoints of one "
            "arm or two, but not to any worst outcome. "
            "The tipping point is the δ at which the conclusion is first lost."
        )
        sentences, others = [shift], without_tipping_points(section)
        if refitted := [each.estimator.name for each in section.descriptions[1:] if each not in others]:
            sentences.append(
                f"For {join_with_and(refitted)}, the analysis was made again at each δ from the same shifted data."
            )
        if others:
            but = "There are none" if refitted else "It is that of the mean, not"
            sentences.append(f"{but} of {' or '.join(each.subject for each in others)}.")
        yield "Tipping points", sentences


def _subgroups(section: Section) -> Iterator[str]:
    analysis = section.analysis
    yield (
        "Each subgroup variable had an analysis of its own, of the mean response at the endpoint, which leaves the "
        "main analysis as it is. A level too small to estimate is shown as such."
    )
    if model := section.observed_model:
        yield f"One {model.short_name} had a mean for each arm, level and visit."
    else:
        if section.result.diagnostics.models:
            yield "The variable joined the imputation model."
        if section.returns_to_mean:
            yield "The return to baseline was made within each level, with its means taken there."
            yield from subgroup_return_notes(section)
        slopes = "" if analysis.estimator == "direct" else ", and common slopes"
        yield f"One model had a mean for each arm and level{slopes}."
    for inference in section.inferences:
        test = interaction_test(section, inference)
        under = "Under model-based inference" if inference == "model" else f"With {inference_in_a_sentence(inference)}"
        yield f"{under}, the interaction with arm was tested by {test}."
    for description in (each for each in section.descriptions[1:] if each.estimator.in_subgroups(analysis)):
        for_arms = "for each arm, with Bonferroni's correction for the number of arms"
        yield (
            f"The {description.estimator.name} were estimated within each level by itself, and their interaction was "
            f"tested {'over all arms at once' if description.is_of_trend else for_arms}."
        )


def interaction_test(section: Section, inference: str) -> str:
    if inference == "rubin" and not section.endpoint_is_missing.any():
        return "an F test"
    is_like_bootstrap = inference == "jackknife" and section.analysis.interval != "expanded-t"
    return INTERACTION_TESTS["bootstrap" if is_like_bootstrap else inference]


def subgroup_return_notes(section: Section) -> Iterator[str]:
    """Yield a sentence on what `subgroup_return = "reference"` does and assumes, where it applies."""
    if section.returns_to_mean and section.analysis.subgroup_return == "reference":
        yield (
            f"A level returns to the baseline mean plus its distance from all levels in the {lender_name(section)} "
            "arm, which assumes that this arm is untreated."
        )


# --- Imputation


def _imputation_methods(sections: Sequence[Section], section: Section) -> Iterator[Paragraph]:
    """Yield the paragraphs on one section's imputation. Gaps are mentioned if any of the `sections` has one."""
    if section.observed_model or section.analysis.draws_nothing or not section.has_missing:
        return
    diagnostics = section.result.diagnostics
    with_gaps = any(fit.subjects_with_gaps for each in sections for fit in each.result.diagnostics.models)
    if diagnostics.models:
        yield "Imputation model", _model(section, with_gaps)
    if not section.analysis.drawn:
        mean = "No imputation was drawn: each missing value was replaced by the mean of its fitted distribution."
        yield "Conditional means", [mean]
    elif diagnostics.models:
        draw = "Each imputation had its own draw of the model's parameters."
        chain = "With gaps, that came from a chain of data augmentation of its own, started from the EM estimate."
        yield "Multiple imputation", [draw, chain] if with_gaps else [draw]
    if diagnostics.unseen_levels or (section.is_planned and diagnostics.models and _has_factors(section)):
        unseen = (
            "A factor level with no observed value at a visit, among the subjects that a fit drew on, was given the "
            "average effect of the observed levels. The validation findings list such levels."
        )
        yield "Unobserved factor levels", [unseen]


def _has_factors(section: Section) -> bool:
    return any(term.levels for term in section.trial.terms)


def _model(section: Section, with_gaps: bool) -> Iterator[str]:
    terms = "the baseline, any further terms" if section.trial.has_baseline else "any terms"
    yield (
        "Values were first taken to be missing at random (MAR), under a multivariate normal model in which each visit "
        f"is regressed on {terms} and the earlier visits."
    )
    if section.analysis.model == "common":
        yield "The arms shared one model, with their own means."
    else:
        yield "An arm that needed a model had its own."
    if with_gaps and section.analysis.gap_strategy == "mar":
        yield "Any gap before a later observed value stayed MAR, and a model with gaps was fitted by the EM algorithm."
    ridge = max(fit.ridge for fit in section.result.diagnostics.models)
    if section.is_planned and with_gaps:
        ridge = PRIOR_SUBJECTS
    if ridge:
        yield (
            f"Where too few subjects had every visit for a maximum-likelihood fit, the covariance had a ridge prior "
            f"worth {ridge:g} subjects (Schafer 1997, section 5.2.3), and the posterior mode stood in for that fit."
        )


# --- Inference

MOST_LOST = {"jackknife": 1, "bootstrap": 3}  # one bootstrap resample in twenty leaves out three given subjects


def _inference_methods(section: Section) -> Iterator[Paragraph]:
    own = section.means.inference_notes
    yield from ((INFERENCES[name], [upper_first(own[name])]) for name in section.inferences if name in own)
    if "rubin" in section.inferences:
        yield INFERENCES["rubin"], _rubin(section)
    if "model" in section.inferences and "model" not in own:
        yield INFERENCES["model"], _of_the_model(section)
    for resampling in section.result.diagnostics.resampling:
        yield INFERENCES[resampling.inference], _resampling(section, resampling)


def _of_the_model(section: Section) -> Iterator[str]:
    yield "There was one dataset, so standard errors, degrees of freedom and tests are those of the fit to it."
    if section.fills_in and section.has_missing:
        yield f"They treat the values {section.filled_word} as measured, and allow nothing for the doubt about them."


def _rubin(section: Section) -> Iterator[str]:
    if not section.has_missing:
        whose = "model" if section.means.estimator.joins_visits else "ANCOVA"
        yield f"With nothing imputed, standard errors and degrees of freedom are the {whose}'s own."
        return
    yield "Estimates and variances were pooled over the imputations, with Barnard–Rubin degrees of freedom."
    for estimator in (each.estimator for each in section.descriptions if not each.estimator.has_residual_df):
        yield f"For {estimator.name}, the large-sample degrees of freedom were used."
    if section.result.diagnostics.too_narrow:
        yield "For these data, the rules give a clearly smaller standard error than resampling does."


def _resampling(section: Section, resampling: Resampling) -> Iterator[str]:
    diagnostics = section.result.diagnostics
    if resampling.inference == "jackknife":
        yield "The whole analysis was repeated without each subject in turn."
    else:
        yield f"Subjects were resampled within {resampled_within(section)}, and the whole analysis was repeated."
        if section.analysis.strata:
            yield "The strata's sizes, and the arms' shares of them, were redrawn too."
    if section.analysis.interval != "expanded-t":
        yield (
            "The interval is the estimate ± t × SE, with Satterthwaite's degrees of freedom from the number of "
            "subjects observed in each arm."
        )
    elif resampling.inference == "jackknife":
        yield "The interval is normal."
    else:
        yield "The interval is Qu and Dai's expanded t interval, and the p-value inverts it."
    if section.analysis.interval == "robust-t" and resampling.inference == "bootstrap":
        yield "The standard error of a mean or its comparison is the resamples' interquartile range ÷ 1.349."
    if resampling.imputations and section.has_missing and section.analysis.drawn:
        source = " from its posterior" if diagnostics.models else ""
        if resampling.from_ml_fit:
            source = ", from its EM estimate in a model with gaps and from its posterior in any other"
        yield f"In each resample, imputations were drawn{source}."
    elif section.analysis.drawn and section.has_missing:
        yield (
            "As the estimate is linear in the imputed values, each resample used conditional means, and the "
            "estimate's squared Monte Carlo error was added to the variance."
        )
    fewest = diagnostics.fewest_of_a_level
    if fewest and fewest <= MOST_LOST[resampling.inference]:
        yield (
            "A factor level had very few observed values in a fit at some visit; in a resample with none, it was "
            "given the average effect of the observed levels."
        )
    if resampling.ridge and not all(fit.ridge for fit in diagnostics.models):
        yield "Where few subjects had every visit, each resample was fitted under a weak ridge prior."
    if section.is_planned:
        yield _if_resamples_fail(section, resampling.inference)


def _if_resamples_fail(section: Section, inference: str) -> str:
    """Return the rule that `attempts` and `infer` will follow, which a plan must state beforehand."""
    analysis, instead = section.analysis, []
    if not analysis.inference_listed and not nonlinear_keys(analysis):
        instead.append("the jackknife")
    if section.result.diagnostics.models and len(section.trial.visits) > 1:
        instead.append("resampling under a ridge prior where gaps are the cause")
    tried = f"the next to be tried is {', then '.join(instead)}; failing that, " if instead else ""
    has_rubin = "rubin" in analysis.inference and not analysis.inference_listed
    last = "Rubin's rules stand alone" if has_rubin else "the analysis gives no result"
    share = f"over {MOST_FAILED[inference]:.0%} of the resamples" if MOST_FAILED[inference] else "any resample"
    return f"If {share} cannot be fitted, {tried}{last}."


# --- The appendix as a whole


def methods_appendix(study: StudyResults) -> Iterator[Output]:
    sections = study.primary_first
    others = ", and how each other analysis differs" if len(sections) > 1 else ""
    rest = f"The table of settings, which follows this appendix, has the details{others}."
    leading = "First analysis" if study.settings.lacks_primary else "Primary analysis"
    parts = {
        leading: [" ".join(_data_sentences(sections[0])), " ".join([*_method_sentences(sections[0]), rest])],
        "Missing values": [
            *_merged(sections, filled_terms_methods),
            *_merged(sections, partial(_imputation_methods, sections)),
            *_merged(sections, partial(strategy_methods, sections)),
            *_merged(sections, further_steps),
        ],
        "Models": [*_merged(sections, _scales), *_merged(sections, lambda section: section.means.methods)],
        "Inference": _merged(sections, _inference_methods),
        "Further estimates": _merged(sections, _further_estimates),
        "Multiplicity": [" ".join(_multiplicity(study.settings, sections[0].is_planned))],
    }
    text = Text([(heading, paragraphs) for heading, paragraphs in parts.items() if paragraphs])
    yield Output("Statistical Methods", text, kind="Appendix")


def _data_sentences(section: Section) -> Iterator[str]:
    trial = section.trial
    visits = join_with_and([visit_name(visit) for visit in trial.visits])
    yield f"The outcome was {section.data.parameter}, at {visits}."
    who = who_was_selected(section) + whose_endpoint_was_due(section).removeprefix(",")
    subjects, left_out = f"{len(trial.subjects)} subjects {who}", section.is_left_out.sum()
    if section.is_planned:
        but = f", but for any with {section.no_value}" if left_out else ""
        if section.leaves_out_values:
            but = ", at each visit for which they have a value"
        yield f"All subjects {who} are analysed{but}."
    elif left_out:
        yield (
            f"Of the {subjects}, the model left out {left_out} with {section.no_value}, "
            f"and analysed {len(trial.subjects) - left_out}."
        )
    elif section.leaves_out_values:
        yield f"Of the {subjects}, the numbers analysed were {numbers_analysed(section)}."
    else:
        yield f"The {subjects} were analysed."
    yield from filled_terms_notes(section)
    yield from records_used(section)


def _method_sentences(section: Section) -> Iterator[str]:
    analysis = section.analysis
    if not section.has_missing:
        yield "No value was missing." if analysis.draws_nothing else "No value was missing, so none was imputed."
    elif section.observed_model:
        yield "Nothing was imputed."
    elif analysis.draws_nothing:
        yield f"Missing values were dealt with by this strategy: {strategy_names(section)}."
        yield from assumptions(section)
    else:
        how = f"{analysis.imputations} imputations" if analysis.drawn else ESTIMATORS[analysis.estimator]
        yield f"Missing values were imputed ({how}) under this strategy: {strategy_names(section)}."
        if section.returns_to_mean:
            yield f"Values returned to {assumption_words(section)['target']}."

    for description in dict.fromkeys([*section.leading, *section.descriptions]):
        yield from description.analysed_by
    inference = inference_in_a_sentence(section.primary_inference)
    yield f"Conclusions rest on two-sided {level(analysis.alpha)} intervals from {inference}."
