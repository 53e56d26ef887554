"""These paragraphs of the appendix say what was assumed of missing values, and of which subjects' values."""

from collections.abc import Iterator, Sequence

import numpy as np

from rtbmi.methods.descriptive import summarise
from rtbmi.methods.imputation.regression import FEWEST_DF
from rtbmi.methods.scales import as_recorded, imputing_method, on_model_scale
from rtbmi.methods.strategies.assignment import assign, strategies_of
from rtbmi.methods.strategies.kinds_of_event import RETRIEVED_DROPOUT, WORST
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.trial import SubjectEvents
from rtbmi.methods.wording import Paragraph, fixed, upper_first
from rtbmi.schemas.study.method import LOCF, OBSERVED
from rtbmi.tlf.donor_words import OF_A_GROUP, predictors, whose_donors
from rtbmi.tlf.results import Section
from rtbmi.tlf.text.filled_values import nothing_to_carry
from rtbmi.tlf.text.footnotes import fallback_notes, lender_name, order_notes, worst_outcome
from rtbmi.tlf.text.terms import whose_endpoint_was_due


def strategies_followed(section: Section) -> list[str]:
    """Return the strategies of the subjects whose endpoint is missing. That for "any other reason" goes last."""
    analysis = section.analysis
    took_any_visit = np.isin(section.result.imputed_by, (LOCF, OBSERVED)).any()
    if not (section.endpoint_is_imputed.any() or took_any_visit):
        return []
    followed = section.strategies
    if any(kind.strategies and not kind.name for kind in analysis.event_kinds):
        followed = sorted(followed, key=lambda name: name == analysis.strategy)
    # A plan describes any fallback too, since the data may call for it.
    return list(dict.fromkeys([*followed, *analysis.strategies])) if section.is_planned else followed


def imputed_a_value(section: Section, name: str) -> bool:
    """Tell whether a strategy imputed anything. It may leave all its subjects MAR, if they are in the reference."""
    return section.is_planned or bool((section.result.imputed_by == name).any())


def who_follows(section: Section, name: str) -> str:
    """Say who follows a strategy, as in: For the reason "Moved". It is empty if the analysis has no other strategy."""
    analysis, events = section.analysis, section.trial.events
    if len(section.strategies) == 1:
        return ""
    if name not in analysis.strategies:  # a strategy that no key names is that of ongoing subjects
        return "For subjects still on treatment"
    if not events or analysis.strategies == [name]:
        return "For all others"
    if any(kind.name or kind.strategy for kind in analysis.event_kinds):
        return _who_follows_by_kind(section, events, name)
    by_reason = analysis.event_kinds[0].strategies
    following = (section.result.strategy == name) & section.endpoint_is_missing
    reasons = set(events.reason[following].tolist())
    named_reasons = [f'"{reason}"' for reason, strategy in by_reason.items() if strategy == name and reason in reasons]
    # What the plan gave its other followers: this strategy as the default, or another that fell back on it.
    planned = {by_reason.get(reason, analysis.strategy) for reason in reasons if by_reason.get(reason) != name}
    cases = []
    if named_reasons:
        cases.append(f"for the reason {' or '.join(named_reasons)}")
    if name in planned:
        cases.append("for any other reason or none" if by_reason else "where retrieved dropouts were enough")
    if planned - {name, WORST}:
        cases.append("where retrieved dropouts were too few")
    if WORST in planned - {name}:
        cases.append("where the event came after the endpoint was due")
    return upper_first(", and ".join(cases))


def _who_follows_by_kind(section: Section, events: SubjectEvents, name: str) -> str:
    analysis = section.analysis
    following = (section.result.strategy == name) & section.endpoint_is_missing
    decided_by = assign(section.trial, analysis).decided_by
    cases, fell_back = [], False
    for position, (kind, settings) in enumerate(zip(events.kinds, analysis.event_kinds, strict=True)):
        planned = strategies_of(kind, settings, analysis)
        of_kind = following & (decided_by == position)
        fell_back |= bool((planned[of_kind] != name).any())
        as_planned = of_kind & (planned == name)
        if not as_planned.any():
            continue
        case = f'after "{kind.name}"' if kind.name else "after an event"
        if (planned[kind.occurred] != name).any():
            reasons = [f'"{reason}"' for reason in np.unique(kind.cause[as_planned])]
            case += f" for the reason {' or '.join(reasons)}"
        cases.append(case)
    if (following & (decided_by < 0)).any():
        cases.append("with no event")
    if fell_back:
        cases.append("where retrieved dropouts were too few")
    return upper_first(", or ".join(cases))


# For a gap in `Strategy.assumption` that the strategy's analyses fill differently. The table of settings has their own.
GENERAL_WORDS = {
    "target": "the baseline mean (of all arms, or the arm's own)",
    "rho": "as in the table of settings",
    "worst": "the table of settings defines it",
    "lender": "lending",
    "terms": "any baseline and covariates",
    "others": "any other arm",
    "predictors": "the terms that the table of settings lists",
    "donors": OF_A_GROUP,
}


def strategy_methods(sections: Sequence[Section], section: Section) -> Iterator[Paragraph]:
    """Yield a paragraph on each of one section's strategies, in words that suit all the `sections` that use it."""
    for name in strategies_followed(section):
        if imputed_a_value(section, name):
            users = [each for each in sections if name in strategies_followed(each) and imputed_a_value(each, name)]
            first, *others = map(assumption_words, users)
            shared = {key: word for key, word in first.items() if all(each[key] == word for each in others)}
            yield STRATEGIES[name].label, _strategy(section, name, GENERAL_WORDS | shared)


def _strategy(section: Section, name: str, words: dict[str, object]) -> Iterator[str]:
    strategy, events = STRATEGIES[name], section.trial.events
    is_from_event_on = name == WORST and section.analysis.strategy != WORST
    when = "from the event on" if is_from_event_on else "after a subject's last observed visit"
    if name in (LOCF, OBSERVED):
        when = "at a visit, whether or not a later one was observed,"
    yield f"Values missing {when} {strategy.assumption.format(**words)}."
    if name == LOCF:
        yield from nothing_to_carry(section)
        yield "Where the outcome tends to change with time, this can bias a comparison in either direction."
    if name == OBSERVED:
        yield "If leaving depends on the outcome, this can bias a comparison in either direction."
    if strategy.starts_on_treatment and any(fit.on_treatment for fit in section.result.diagnostics.models):
        yield (
            "The values that were returned to baseline, and the arm's mean that was subtracted from them, were imputed "
            "as if treatment had gone on: from a model and data without any post-event value."
        )
        if events and events.off_treatment is not None and (events.off_treatment != events.post_event).any():
            yield "Values that came as soon after the last dose as most endpoints did counted there as on treatment."
    if strategy.reference_based:
        spared = f"; in the {words['lender']} arm, values are missing at random" if strategy.spares_reference else ""
        baseline = ", with the baseline as a covariate" * section.trial.has_baseline
        yield f"This follows Carpenter, Roger and Kenward (2013){baseline}{spared}."
        if events and (events.post_event & ~np.isnan(section.trial.outcome))[section.result.strategy == name].any():
            yield "Post-event values of these subjects did not inform the imputation model."


def filled_terms_methods(section: Section) -> Iterator[Paragraph]:
    """Yield the paragraphs on the baselines and covariates that were filled in."""
    keys = {filled.key for filled in section.data.filled}
    before = "before any other step (White and Thompson 2005). The table of settings counts them."
    if section.is_planned:
        before = before.replace("The table of settings", "The report")
    if "missing_baseline" in keys:
        sentences = [
            f"They were given the mean of the measured ones over all arms, {before}",
            "Descriptive statistics of the baseline and the change use only the baselines that were measured.",
        ]
        yield "Missing baselines", sentences
    if "missing_covariates" in keys:
        yield "Missing covariates", [f"They were given the mean over all arms, or a factor's commonest level, {before}"]


def further_steps(section: Section) -> Iterator[Paragraph]:
    """Yield the paragraphs on how a subject's strategy was chosen, and on what was then done to the values."""
    yield "Choice of strategy", _choice(section)
    if section.analysis.bounds and section.has_missing and section.fills_in:
        yield "Bounds", ["Imputed values were then truncated to the analysis's range, but for any worst outcome."]
    if is_matched(section):
        sentences = [
            "Each value that was returned to baseline was then replaced by one of the nearest observed baselines."
        ]
        if not all(STRATEGIES[name].to_baseline for name in np.unique(section.result.imputed_by) if name):
            sentences.append("No other imputed value was.")
        yield "Matching", sentences
    if section.analysis.delta:
        added_to = f"an arm's {section.filled_adjective} responses at the endpoint"
        shift = f"Last, a fixed δ was added to {added_to}, but not to any worst outcome."
        yield "Shift", [shift]
    not_yet_due = section.analysis.not_yet_due if section.is_planned else None
    interim = "Interim data, if there are any" if section.is_planned else "Interim data"
    if whose_endpoint_was_due(section) or not_yet_due == "exclude":
        not_due = (
            "Everyone who started too late for the endpoint to be due at the data cut was left out, by that date "
            "alone, taking it as due at the median interval from the start to an observed endpoint."
        )
        yield interim, [not_due]
    if section.trial.is_ongoing.any() or not_yet_due in ("exclude", "mar"):
        ongoing = "Subjects who were still on treatment were taken as missing at random, as if none of them will stop."
        if section.analysis.draws_nothing:
            ongoing = (
                "Subjects who were still on treatment were taken to have missed the visits that they had not reached."
            )
        yield interim, [ongoing]
    if not_yet_due == "ignore":
        yield interim, ["Subjects who have not yet reached the endpoint are treated as if they had dropped out."]


def is_matched(section: Section) -> bool:
    """Tell whether there is matching to describe. In a plan, it may be that only the fallback would be matched."""
    return section.was_matched or (section.is_planned and bool(section.analysis.pmm_donors))


def assumption_words(section: Section) -> dict[str, object]:
    """Return the words that fill the gaps in `Strategy.assumption`."""
    analysis = imputing_method(section.analysis)
    mean = "geometric mean" if analysis.on_logs else "mean"
    if analysis.returns_to_own_arm:
        target = f"the arm's own baseline {mean}"
    elif section.is_planned:
        target = f"the baseline {mean} of all arms"
    else:
        pooled_mean = summarise(on_model_scale(section.trial, analysis).baseline).mean
        recorded = float(as_recorded(np.array(pooled_mean), analysis))
        target = f"the baseline {mean} of all arms ({fixed(recorded, section.places)})"
    return {
        "target": f"the log of {target}" if analysis.on_logs else target,
        "rho": analysis.rho,
        "worst": worst_outcome(section),
        "lender": lender_name(section),
        "terms": "baseline and covariates" if section.trial.has_baseline else "any covariates",
        "others": "any other arm" if analysis.borrow_from else "an active arm",
        "predictors": predictors(section.trial, analysis),
        "donors": whose_donors(analysis),
    }


def _too_few_retrieved(section: Section) -> Iterator[str]:
    """Yield the rule by which the data will decide whether retrieved dropouts can be used."""
    fewest = section.analysis.donor_kind.fewest_retrieved
    at_least = f", and at least {fewest}" if fewest else ""
    yield f"A regression among retrieved dropouts needs {FEWEST_DF} more of them than it has coefficients{at_least}."
    yield from list(fallback_notes(section)) or ["If there are too few, the analysis cannot be made."]


def _choice(section: Section) -> Iterator[str]:
    kinds, followed = section.analysis.event_kinds, strategies_followed(section)
    if len(section.strategies if section.is_planned else followed) > 1:
        yield "It depends on the subject's event or its reason, as the table of settings lists."
    if section.is_planned and RETRIEVED_DROPOUT in followed:
        yield from _too_few_retrieved(section)
    if len(kinds) < 2:
        return
    yield from order_notes(section)
    if RETRIEVED_DROPOUT in followed:
        end_of_treatment = section.analysis.donor_kind.name
        yield f'Retrieved dropouts are the subjects whose endpoint was measured after "{end_of_treatment}".'
    if any(STRATEGIES[name].starts_on_treatment or STRATEGIES[name].reference_based for name in followed):
        yield "To the imputation models, a value is post-event if it came after an event of any kind."
