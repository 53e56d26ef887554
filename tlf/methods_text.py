"""The appendix of methods, written from each analysis's settings and diagnostics."""

from collections.abc import Iterator, Sequence

from rtbmi.methods.cross_check import TOLERANCE
from rtbmi.methods.describe import summarise
from rtbmi.methods.strategies import STRATEGIES
from rtbmi.tlf.model import Output, Section, Text, visit_name
from rtbmi.tlf.numbers import fixed, level
from rtbmi.tlf.prose import INFERENCES, ancova_note, event_notes, has_missing, listed, margin_note, subtitle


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


def _imputation(section: Section) -> Iterator[str]:
    analysis, trial, diagnostics = section.analysis, section.trial, section.result.diagnostics
    if not has_missing(section):
        yield "No value was missing, so none was imputed."
        return
    predictors = listed(
        ["the baseline", *(term.name for term in trial.terms), *["the earlier visits"] * (len(trial.visits) > 1)]
    )
    if trial.ancillary:
        predictors += f", and on {listed(list(trial.ancillary))} at that visit and earlier ones"
    if diagnostics.models:
        whose = "Each arm had its own multivariate normal imputation model"
        if analysis.model == "common":
            whose = "The arms had their own means in one multivariate normal imputation model"
        yield f"{whose}, with each visit regressed on {predictors}."
    if analysis.drawn:
        posterior = ", each with its own draw of that model's parameters" if diagnostics.models else ""
        yield f"There were {analysis.imputations} imputations{posterior} (seed {analysis.seed})."
    else:
        yield "Missing values were replaced by their conditional means under the maximum-likelihood fit."
    if gaps := [fit for fit in diagnostics.models if fit.subjects_with_gaps]:
        how = (
            "data augmentation started from the EM estimate, with a separate chain for each imputation"
            if analysis.drawn
            else "the EM algorithm"
        )
        details = [
            f"{fit.name}: {fit.subjects_with_gaps} subject{'s' * (fit.subjects_with_gaps > 1)}, EM converged in "
            f"{fit.em_iterations} iterations at rate {fixed(fit.em_rate, 2)}"
            + (f", chains of {fit.augmentation_steps} steps" if fit.augmentation_steps else "")
            for fit in gaps
        ]
        yield f"Gaps before a later observed value were taken as missing at random, and handled by {how}"
        yield f"({'; '.join(details)})."
    if diagnostics.models and any(term.levels for term in trial.terms):
        found = (
            "The validation findings list such levels"
            if diagnostics.unseen_levels
            else "No arm had such a level in the trial itself"
        )
        yield (
            "A factor level with no observed value at a visit, in an arm or a resample, was given the average "
            f"effect of the observed levels. {found}."
        )


def _strategies(section: Section) -> Iterator[str]:
    analysis, trial = section.analysis, section.trial
    if not has_missing(section):
        return
    pooled = f"the baseline mean of all arms ({fixed(summarise(trial.baseline).mean, section.places)})"
    target = "the arm's own baseline mean" if analysis.returns_to_own_arm else pooled
    by_reason = analysis.events.strategies if analysis.events else {}
    for name in sorted(section.strategies, key=lambda name: bool(by_reason) and name == analysis.strategy):
        reasons = " or ".join(f'"{reason}"' for reason, strategy in by_reason.items() if strategy == name)
        if name == analysis.strategy:
            who = "For any other reason, values" if by_reason and len(section.strategies) > 1 else "Values"
        else:
            who = f"For the reason {reasons}, values" if reasons else "Where retrieved dropouts were too few, values"
        assumption = STRATEGIES[name].assumption.format(target=target, rho=analysis.rho)
        yield f"{who} missing after a subject's last observed visit {assumption}."
    if any(STRATEGIES[name].reference_based for name in section.strategies):
        yield "This follows Carpenter, Roger and Kenward (2013), with the baseline as a covariate."
        if analysis.events and analysis.events.date:
            yield "Those subjects' post-event values did not inform the imputation model."
    yield from event_notes(section)
    if analysis.bounds:
        yield f"Imputed values were then truncated to the range {analysis.bounds[0]:g} to {analysis.bounds[1]:g}."
    if analysis.pmm_donors:
        yield f"Each was then replaced by a random one of the {analysis.pmm_donors} nearest observed baselines."


def _inference(section: Section) -> Iterator[str]:
    analysis = section.analysis
    yield f"Each visit was analysed separately. {ancova_note(section)}"
    if analysis.responder:
        yield "Response was derived from each completed dataset, and analysed as its table's footnotes describe."
    if "rubin" in analysis.inference and has_missing(section):
        yield "Estimates were pooled by Rubin's rules with Barnard–Rubin degrees of freedom."
        if any(STRATEGIES[name].returns_to_mean for name in section.strategies):
            yield "Under return to baseline these rules usually, but not always, overstate the standard error."
    for resampling in section.result.diagnostics.resampling:
        if resampling.inference == "jackknife":
            yield "The jackknife repeated the whole analysis without each subject in turn; its interval is normal."
        else:
            yield (
                f"The bootstrap drew {resampling.resamples} resamples of subjects within arm (seed {analysis.seed}) "
                f"and repeated the whole analysis; {resampling.failed or 'none'} of the resamples failed to fit. "
                "The interval is Qu and Dai's expanded t interval, and the p-value inverts it."
            )
        if resampling.imputations:
            source = "maximum-likelihood fit, in arms with gaps" if resampling.from_ml_fit else "posterior"
            yield f"In each resample {resampling.imputations} imputations were drawn from its {source}."
        elif analysis.drawn and has_missing(section):
            yield (
                "As the estimate is linear in the imputed values, each resample used conditional means, and the "
                "estimate's squared Monte Carlo error was added to the variance."
            )
    primary = f" The primary inference is: {INFERENCES[analysis.inference[0]]}." * (len(analysis.inference) > 1)
    yield f"Intervals are two-sided at {level(analysis.alpha)}, with no adjustment for multiplicity.{primary}"
    if analysis.better:
        yield margin_note(section)
    if analysis.tipping:
        yield f"To find tipping points, δ was added to the imputed endpoints of {listed(list(analysis.tipping))}."
    yield f"One completed dataset was refitted with statsmodels, and agreed to within {TOLERANCE:.8f}."


def methods(sections: Sequence[Section]) -> Output:
    parts = [
        (
            f"Analysis {s.analysis.id}. {subtitle(s)}",
            [" ".join(part) for part in (_data(s), [*_imputation(s), *_strategies(s)], _inference(s))],
        )
        for s in sections
    ]
    return Output("methods", "Statistical Methods", Text(parts), kind="Appendix")
