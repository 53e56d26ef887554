"""The appendix of methods, written from each analysis's settings and diagnostics."""

from collections.abc import Iterator, Sequence

import numpy as np

from rtbmi.methods.descriptive import summarise
from rtbmi.methods.estimators.cross_check import TOLERANCE
from rtbmi.methods.result import ModelFit, Resampling
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.tlf.model import Output, Section, Text, visit_name
from rtbmi.tlf.text.numbers import fixed, level
from rtbmi.tlf.text.prose import (
    INFERENCES,
    abandoned_notes,
    ancova_note,
    event_notes,
    has_missing,
    listed,
    margin_note,
    subtitle,
    was_matched,
)

MOST_LOST = {"jackknife": 1, "bootstrap": 3}  # one bootstrap resample in twenty leaves out three given subjects


def _data(section: Section) -> Iterator[str]:
    analysis, trial = section.analysis, section.trial
    who = f"with {analysis.population} = Y" if analysis.population else "in the data"
    yield f"The outcome was {section.data.parameter}, at {listed([visit_name(v) for v in trial.visits])}."
    baseline = " who had a baseline value" if analysis.missing_baseline == "exclude" else ""
    yield f"The {len(trial.subjects)} subjects {who}{baseline} were analysed."
    if analysis.where:
        conditions = [
            f"{column} = {' or '.join(v or 'blank' for v in values)}" for column, values in analysis.where.items()
        ]
        yield f"Records were restricted to {listed(conditions)}."
    if analysis.keep_dtypes:
        yield f"Records with DTYPE {listed(analysis.keep_dtypes)} were treated as observed."


def _models(section: Section) -> Iterator[str]:
    trial, models = section.trial, section.result.diagnostics.models
    predictors = listed(
        ["the baseline", *(term.name for term in trial.terms), *["the earlier visits"] * (len(trial.visits) > 1)]
    )
    if trial.ancillary:
        predictors += f", and on {listed(list(trial.ancillary))} at that visit and earlier ones"
    modelled = list(dict.fromkeys(fit.name for fit in models))
    if section.analysis.model == "common":
        whose = "The arms had their own means in one multivariate normal imputation model"
    elif len(modelled) == len(trial.arms):
        whose = "Each arm had its own multivariate normal imputation model"
    else:
        whose = f"Only {listed(modelled)} needed a multivariate normal imputation model{' each' * (len(modelled) > 1)}"
    yield f"{whose}, with each visit regressed on {predictors}."
    if priors := [fit for fit in models if fit.ridge]:
        yield (
            f"In {listed([_model_name(fit) for fit in priors])}, too few subjects had every visit for a "
            f"maximum-likelihood fit, so the covariance had a ridge prior worth {priors[0].ridge:g} subjects "
            "(Schafer 1997, section 5.2.3), and the posterior mode stood in for that fit."
        )
    if gaps := [fit for fit in models if fit.subjects_with_gaps]:
        how = "the EM algorithm"
        if section.analysis.drawn:
            how = "data augmentation started from the EM estimate, with a separate chain for each imputation"
        details = [
            f"{_model_name(fit)}: {fit.subjects_with_gaps} subject{'s' * (fit.subjects_with_gaps > 1)}, EM converged "
            f"in {fit.em_iterations} iterations at rate {fixed(fit.em_rate, 2)}"
            + (f", chains of {fit.augmentation_steps} steps" if fit.augmentation_steps else "")
            for fit in gaps
        ]
        yield f"Gaps before a later observed value were taken as missing at random, and handled by {how}"
        yield f"({'; '.join(details)})."


def _model_name(fit: ModelFit) -> str:
    return fit.name + " on treatment" * fit.on_treatment


def _imputation(section: Section) -> Iterator[str]:
    analysis, diagnostics = section.analysis, section.result.diagnostics
    if not has_missing(section):
        yield "No value was missing, so none was imputed."
        return
    if diagnostics.models:
        yield from _models(section)
    if analysis.drawn:
        posterior = ", each with its own draw of the model's parameters" if diagnostics.models else ""
        yield f"There were {analysis.imputations} imputations{posterior} (seed {analysis.seed})."
    else:
        yield "No imputation was drawn: each missing value was replaced by the mean of its fitted distribution."
    if diagnostics.unseen_levels:
        yield (
            "A factor level with no observed value at a visit, among the subjects that a fit drew on, was given the "
            "average effect of the observed levels. The validation findings list such levels."
        )


def _who_follows(section: Section, name: str) -> str:
    """The start of the sentence about a strategy: whose values it imputed."""
    analysis, events = section.analysis, section.trial.events
    by_reason = analysis.events.strategies if analysis.events else {}
    if len(section.strategies) == 1 or not events:
        return "Values"
    following = (section.result.strategy == name) & np.isnan(section.trial.outcome[:, -1])
    reasons = set(events.reason[following].tolist())
    named = [f'"{reason}"' for reason, strategy in by_reason.items() if strategy == name and reason in reasons]
    unnamed = {by_reason.get(reason, analysis.strategy) for reason in reasons if by_reason.get(reason) != name}
    cases = [f"for the reason {' or '.join(named)}"] if named else []
    if name in unnamed:
        cases.append("for any other reason or none" if by_reason else "where retrieved dropouts were enough")
    if unnamed - {name}:
        cases.append("where retrieved dropouts were too few")
    who = ", and ".join(cases)
    return f"{who[0].upper()}{who[1:]}, values"


def _strategies(section: Section) -> Iterator[str]:
    analysis, trial, imputed_by = section.analysis, section.trial, section.result.imputed_by
    pooled = f"the baseline mean of all arms ({fixed(summarise(trial.baseline).mean, section.places)})"
    target = "the arm's own baseline mean" if analysis.returns_to_own_arm else pooled
    by_reason = bool(analysis.events and analysis.events.strategies)
    followed = section.strategies if np.isnan(trial.outcome[:, -1]).any() else []
    for name in sorted(followed, key=lambda name: by_reason and name == analysis.strategy):
        assumption = STRATEGIES[name].assumption.format(target=target, rho=analysis.rho)
        if not (imputed_by == name).any():
            label = STRATEGIES[name].label.lower()
            assumption = f"were all in the reference arm, which {label} leaves missing at random"
        yield f"{_who_follows(section, name)} missing after a subject's last observed visit {assumption}."

    applied = [STRATEGIES[name] for name in followed if (imputed_by == name).any()]
    if reference_based := [name for name in followed if STRATEGIES[name].reference_based]:
        if any(strategy.reference_based for strategy in applied):
            spared = any(strategy.reference_based and strategy.spares_reference for strategy in applied)
            yield "This follows Carpenter, Roger and Kenward (2013), with the baseline as a covariate" + (
                "; in the reference arm it is missing at random." if spared else "."
            )
        kept = trial.events is not None and trial.events.post_event & ~np.isnan(trial.outcome)
        if (kept & np.isin(section.result.strategy, reference_based)[:, None]).any():
            yield "Post-event values of subjects with a reference-based strategy did not inform the imputation model."
    if any(fit.on_treatment for fit in section.result.diagnostics.models):
        events = trial.events
        all_left_out = not events or events.off_treatment is None or (events.off_treatment == events.post_event).all()
        yield (
            "The values that were returned to baseline, and the arm's mean that was subtracted from them, were imputed "
            "as if treatment had gone on: from a model and data without any post-event value"
        ) + ("." if all_left_out else ", but for those that came as soon after the last dose as most endpoints did.")
    yield from event_notes(section)
    if analysis.bounds and has_missing(section):
        yield f"Imputed values were then truncated to the range {analysis.bounds[0]:g} to {analysis.bounds[1]:g}."
    if was_matched(section):
        donors = "its own arm" if analysis.returns_to_own_arm else "any arm"
        others = (
            " No other imputed value was."
            if any(name and not STRATEGIES[name].to_baseline for name in np.unique(imputed_by))
            else ""
        )
        yield (
            f"Each value that was returned to baseline was then replaced by a random one of the {analysis.pmm_donors} "
            f"nearest observed baselines in {donors}.{others}"
        )


def _resampling(section: Section, resampling: Resampling) -> Iterator[str]:
    analysis, models = section.analysis, section.result.diagnostics.models
    if resampling.inference == "jackknife":
        yield "The jackknife repeated the whole analysis without each subject in turn; its interval is normal."
    else:
        yield (
            f"The bootstrap drew {resampling.resamples} resamples of subjects within arm (seed {analysis.seed}) "
            f"and repeated the whole analysis; {resampling.failed or 'none'} of the resamples failed to fit. "
            "The interval is Qu and Dai's expanded t interval, and the p-value inverts it."
        )
    fewest = section.result.diagnostics.fewest_of_a_level
    if fewest and fewest <= MOST_LOST[resampling.inference]:
        yield (
            f"A factor level had only {fewest} observed value{'s' * (fewest > 1)} in a fit at some visit; in a "
            "resample with none, it was given the average effect of the observed levels."
        )
    if resampling.ridge and not all(fit.ridge for fit in models):
        yield "Where few subjects had every visit, each resample was fitted under a weak ridge prior."
    if resampling.imputations and has_missing(section):
        source = " from its posterior" if models else ""
        if resampling.from_ml_fit:
            source = ", from its EM estimate in a model with gaps and from its posterior in any other"
        yield f"In each resample {resampling.imputations} imputations were drawn{source}."
    elif analysis.drawn and has_missing(section):
        yield (
            "As the estimate is linear in the imputed values, each resample used conditional means, and the "
            "estimate's squared Monte Carlo error was added to the variance."
        )


def _inference(section: Section) -> Iterator[str]:
    analysis, diagnostics = section.analysis, section.result.diagnostics
    yield f"{'Each visit was analysed separately. ' * (len(section.trial.visits) > 1)}{ancova_note(section)}"
    if analysis.responder:
        yield "Response was derived from each completed dataset, and analysed as its table's footnotes describe."
    if "rubin" in section.inferences and has_missing(section):
        responders = " (large-sample ones for responders)" * bool(analysis.responder)
        yield f"Estimates were pooled by Rubin's rules with Barnard–Rubin degrees of freedom{responders}."
        if diagnostics.too_narrow:
            yield "For these data, those rules give a clearly smaller standard error than resampling does."
    yield from abandoned_notes(section)
    for resampling in diagnostics.resampling:
        yield from _resampling(section, resampling)
    primary = f" The primary inference is: {INFERENCES[section.primary]}." * (len(section.inferences) > 1)
    yield f"Intervals are two-sided at {level(analysis.alpha)}, with no adjustment for multiplicity.{primary}"
    if analysis.better:
        yield margin_note(section)
    if analysis.tipping:
        yield (
            f"To find tipping points of the difference in mean change{', not of response' * bool(analysis.responder)}, "
            f"δ was added to the imputed endpoints of {listed(list(analysis.tipping))}."
        )
    yield f"One completed dataset's mean changes were refitted with statsmodels, and agreed to {TOLERANCE:.8f}."


def methods(sections: Sequence[Section]) -> Output:
    parts = [
        (
            f"Analysis {s.analysis.id}. {subtitle(s)}",
            [" ".join(part) for part in (_data(s), [*_imputation(s), *_strategies(s)], _inference(s))],
        )
        for s in sections
    ]
    return Output("methods", "Statistical Methods", Text(parts), kind="Appendix")
