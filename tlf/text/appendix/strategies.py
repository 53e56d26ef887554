"""The sentences on what was assumed of values missing after a subject's last observed visit."""

from collections.abc import Iterator, Sequence

import numpy as np

from rtbmi.methods.descriptive import summarise
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.tlf.results.section import Section
from rtbmi.tlf.text.footnotes import event_notes
from rtbmi.tlf.text.numbers import fixed
from rtbmi.tlf.text.terms import upper_first


def strategy_sentences(section: Section) -> Iterator[str]:
    followed = section.strategies if section.endpoint_is_missing.any() else []
    yield from _assumptions(section, followed)
    yield from _reference_based(section, followed)
    yield from _on_treatment(section)
    yield from event_notes(section)
    if section.analysis.bounds and section.has_missing:
        lowest, highest = section.analysis.bounds
        yield f"Imputed values were then truncated to the range {lowest:g} to {highest:g}."
    if section.was_matched:
        yield _matching(section)


def _imputed_a_value(section: Section, name: str) -> bool:
    """A strategy did not if all who followed it were in a reference arm that it leaves missing at random."""
    return bool((section.result.imputed_by == name).any())


def _assumptions(section: Section, followed: Sequence[str]) -> Iterator[str]:
    analysis = section.analysis
    if analysis.returns_to_own_arm:
        target = "the arm's own baseline mean"
    else:
        pooled_mean = summarise(section.trial.baseline).mean
        target = f"the baseline mean of all arms ({fixed(pooled_mean, section.places)})"
    if analysis.events and analysis.events.strategies:
        # The strategy for "any other reason" goes last.
        followed = sorted(followed, key=lambda name: name == analysis.strategy)
    for name in followed:
        strategy = STRATEGIES[name]
        if _imputed_a_value(section, name):
            assumption = strategy.assumption.format(target=target, rho=analysis.rho, worst="the worst outcome")
        else:
            assumption = f"were all in the reference arm, which {strategy.label.lower()} leaves missing at random"
        yield f"{_who_follows(section, name)} missing after a subject's last observed visit {assumption}."


def _who_follows(section: Section, name: str) -> str:
    """The start of the sentence about a strategy: whose values it imputed."""
    analysis, events = section.analysis, section.trial.events
    if len(section.strategies) == 1 or not events:
        return "Values"
    by_reason = analysis.events.strategies if analysis.events else {}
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
    if planned - {name}:
        cases.append("where retrieved dropouts were too few")
    return f"{upper_first(', and '.join(cases))}, values"


def _reference_based(section: Section, followed: Sequence[str]) -> Iterator[str]:
    trial = section.trial
    names = [name for name in followed if STRATEGIES[name].reference_based]
    applied = [STRATEGIES[name] for name in names if _imputed_a_value(section, name)]
    if applied:
        spared = any(strategy.spares_reference for strategy in applied)
        ending = "; in the reference arm it is missing at random." if spared else "."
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
