"""The sentences on what was assumed of values missing after a subject's last observed visit."""

from collections.abc import Iterator, Sequence

import numpy as np

from rtbmi.methods.descriptive import summarise
from rtbmi.methods.scales import as_recorded, on_model_scale
from rtbmi.methods.strategies.assignment import assign, strategies_of
from rtbmi.methods.strategies.kinds_of_event import RETRIEVED_DROPOUT, WORST, retrieval_keys
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.trial import Events
from rtbmi.tlf.results.section import Section
from rtbmi.tlf.text.events import event_notes, lender_name, worst_outcome
from rtbmi.tlf.text.numbers import fixed
from rtbmi.tlf.text.terms import upper_first


def strategy_sentences(section: Section) -> Iterator[str]:
    followed = section.strategies if section.endpoint_is_missing.any() else []
    yield from _assumptions(section, followed)
    yield from _reference_based(section, followed)
    yield from _on_treatment(section)
    yield from _of_several_kinds(section, followed)
    yield from event_notes(section)
    if section.analysis.bounds and section.has_missing:
        lowest, highest = section.analysis.bounds
        but_worst = ", but for the worst outcomes," if WORST in followed else ""
        yield f"Imputed values{but_worst} were then truncated to the range {lowest:g} to {highest:g}."
    if section.was_matched:
        yield _matching(section)


def _imputed_a_value(section: Section, name: str) -> bool:
    """A strategy did not if all who followed it were in a reference arm that it leaves missing at random."""
    return bool((section.result.imputed_by == name).any())


def _assumptions(section: Section, followed: Sequence[str]) -> Iterator[str]:
    analysis, words = section.analysis, _words_of_assumptions(section)
    if any(kind.strategies and not kind.name for kind in analysis.event_kinds):
        # The strategy for "any other reason" goes last.
        followed = sorted(followed, key=lambda name: name == analysis.strategy)
    for name in followed:
        strategy = STRATEGIES[name]
        if _imputed_a_value(section, name):
            assumption = strategy.assumption.format(**words)
        else:
            assumption = (
                f"were all in the {words['lender']} arm, which {strategy.label.lower()} leaves missing at random"
            )
        is_from_event_on = name == WORST and analysis.strategy != WORST
        when = "from the event on" if is_from_event_on else "after a subject's last observed visit"
        yield f"{_who_follows(section, name)} missing {when} {assumption}."


def _words_of_assumptions(section: Section) -> dict[str, object]:
    """What fills the gaps in `Strategy.assumption`."""
    analysis = section.analysis
    mean = "geometric mean" if analysis.on_logs else "mean"
    if analysis.returns_to_own_arm:
        target = f"the arm's own baseline {mean}"
    else:
        pooled_mean = summarise(on_model_scale(section.trial, analysis).baseline).mean
        recorded = float(as_recorded(np.array(pooled_mean), analysis))
        target = f"the baseline {mean} of all arms ({fixed(recorded, section.places)})"
    uses_last_value = retrieval_keys(analysis.event_kinds).last_on_treatment
    last_value = ", the last value on treatment (the baseline if there was none)" if uses_last_value else ""
    return {
        "target": f"the log of {target}" if analysis.on_logs else target,
        "rho": analysis.rho,
        "worst": worst_outcome(section),
        "lender": lender_name(section),
        "others": "any other arm" if analysis.borrow_from else "an active arm",
        "predictors": f"baseline{last_value} and covariates",
    }


def _who_follows(section: Section, name: str) -> str:
    """The start of the sentence about a strategy: whose values it imputed."""
    analysis, events = section.analysis, section.trial.events
    if len(section.strategies) == 1 or not events:
        return "Values"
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
    return f"{upper_first(', and '.join(cases))}, values"


def _who_follows_by_kind(section: Section, events: Events, name: str) -> str:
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
    return f"{upper_first(', or '.join(cases))}, values"


def _of_several_kinds(section: Section, followed: Sequence[str]) -> Iterator[str]:
    kinds = section.analysis.event_kinds
    if len(kinds) > 1 and RETRIEVED_DROPOUT in followed:
        yield f'Retrieved dropouts are the subjects whose endpoint was measured after "{retrieval_keys(kinds).name}".'
    sees_no_later_value = [
        STRATEGIES[name].starts_on_treatment or STRATEGIES[name].reference_based for name in followed
    ]
    if len(kinds) > 1 and any(sees_no_later_value):
        yield "To the imputation models, a value is post-event if it came after an event of any kind."


def _reference_based(section: Section, followed: Sequence[str]) -> Iterator[str]:
    trial = section.trial
    names = [name for name in followed if STRATEGIES[name].reference_based]
    applied = [STRATEGIES[name] for name in names if _imputed_a_value(section, name)]
    if applied:
        spared = any(strategy.spares_reference for strategy in applied)
        ending = f"; in the {lender_name(section)} arm it is missing at random." if spared else "."
        yield f"This follows Carpenter, Roger and Kenward (2013), with the baseline as a covariate{ending}"
    if names and trial.events is not None:
        kept_post_event = trial.events.post_event & ~np.isnan(trial.outcome)  # (subjects, visits)
        following = np.isin(section.result.strategy, names)  # (subjects,)
        if kept_post_event[following].any():
            yield "Post-event values of subjects with a reference-based strategy did not inform the imputation model."


def _on_treatment(section: Section) -> Iterator[str]:
    if not any(fit.on_treatment for fit in section.result.diagnostics.models):
        return
    events = section.trial.events
    all_left_out = not events or events.off_treatment is None or (events.off_treatment == events.post_event).all()
    ending = "." if all_left_out else ", but for those that came as soon after the last dose as most endpoints did."
    yield (
        "The values that were returned to baseline, and the arm's mean that was subtracted from them, were imputed "
        f"as if treatment had gone on: from a model and data without any post-event value{ending}"
    )


def _matching(section: Section) -> str:
    analysis = section.analysis
    donors = "its own arm" if analysis.returns_to_own_arm else "any arm"
    sentence = (
        f"Each value that was returned to baseline was then replaced by a random one of the {analysis.pmm_donors} "
        f"nearest observed baselines in {donors}."
    )
    applied = [STRATEGIES[name] for name in np.unique(section.result.imputed_by) if name]
    if not all(strategy.to_baseline for strategy in applied):
        sentence += " No other imputed value was."
    return sentence
