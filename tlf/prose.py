"""The words for what an analysis did, written from its settings and diagnostics."""

from collections.abc import Iterator, Sequence

import numpy as np

from rtbmi.methods.cross_check import TOLERANCE
from rtbmi.methods.describe import summarise
from rtbmi.methods.result import Resampling
from rtbmi.methods.strategies import STRATEGIES
from rtbmi.tlf.model import Output, Section, Text, visit_name
from rtbmi.tlf.numbers import fixed, level

INFERENCES = {"rubin": "Rubin's rules", "bootstrap": "Bootstrap", "jackknife": "Jackknife"}
ESTIMATORS = {"multiple-imputation": "", "conditional-mean": ", conditional means", "direct": ", direct likelihood"}


def listed(words: Sequence[str]) -> str:
    return f"{', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else "".join(words)


def has_missing(section: Section) -> bool:
    return bool(np.isnan(section.trial.outcome).any())


def method_name(section: Section) -> str:
    if not has_missing(section):
        return "No imputation"
    label = STRATEGIES[section.analysis.strategy].label
    return label + ESTIMATORS[section.analysis.estimator]


def subtitle(section: Section) -> str:
    return section.analysis.title or f"{section.data.parameter}: {method_name(section)}"


def imputation_note(section: Section) -> str:
    analysis = section.analysis
    if not has_missing(section):
        kept = f" Rows with DTYPE {listed(analysis.keep_dtypes)} count as observed." if analysis.keep_dtypes else ""
        return f"No value is missing, so none was imputed.{kept}"
    how = [f"{analysis.imputations} imputations" if analysis.drawn else ESTIMATORS[analysis.estimator].strip(", ")]
    how += [f"kept within {analysis.bounds[0]:g} to {analysis.bounds[1]:g}"] if analysis.bounds else []
    how += [f"matched to the {analysis.pmm_donors} nearest baselines"] if analysis.pmm_donors else []
    label = STRATEGIES[analysis.strategy].label
    return f"Missing values after the last observed visit: {label[0].lower()}{label[1:]} ({', '.join(how)})."


def model_terms(section: Section) -> str:
    return listed(["arm", "baseline", *section.analysis.covariates, *section.analysis.factors])


def ancova_note(section: Section) -> str:
    analysis = section.analysis
    if analysis.estimator == "direct":
        return (
            "Direct likelihood estimator: the arm's share of subjects still observed, times its maximum-likelihood "
            "mean change under missing at random, with no adjustment between arms."
        )
    equal = ", with equal weights for factor levels" if analysis.factors and analysis.lsmeans == "equal" else ""
    return (
        f"Analysis of covariance (ANCOVA) of change on {model_terms(section)}; "
        f"LS means are at the overall covariate means{equal}."
    )


def _resampling_note(resampling: Resampling) -> str:
    if resampling.inference == "jackknife":
        return "Jackknife: each subject left out in turn; normal interval."
    failed = f", of which {resampling.failed} could not be fitted and were left out" if resampling.failed else ""
    odds = f" In {resampling.separated}, an odds ratio could not be estimated." if resampling.separated else ""
    return f"Bootstrap: {resampling.resamples} resamples within arm{failed}; expanded t interval.{odds}"


def inference_notes(section: Section, large_sample: bool = False) -> list[str]:
    notes = [_resampling_note(resampling) for resampling in section.result.diagnostics.resampling]
    if "rubin" in section.analysis.inference:
        df = "Barnard–Rubin degrees of freedom" if has_missing(section) else "with nothing imputed, the ANCOVA's own"
        notes.insert(0, f"Rubin's rules: {'large-sample degrees of freedom' if large_sample else df}.")
    return [" ".join(notes)]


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
        yield f"Each arm had its own multivariate normal imputation model, with each visit regressed on {predictors}."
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
    target = f"the baseline mean of all arms ({fixed(summarise(trial.baseline).mean, section.places)})"
    assumption = STRATEGIES[analysis.strategy].assumption.format(
        target="the arm's own baseline mean" if analysis.returns_to_own_arm else target, rho=analysis.rho
    )
    yield f"Values missing after a subject's last observed visit {assumption}."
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
        if STRATEGIES[analysis.strategy].returns_to_mean:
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
    yield f"One completed dataset was refitted with statsmodels, and agreed to within {TOLERANCE:.8f}."


def methods(sections: Sequence[Section]) -> Output:
    parts = [
        (f"Analysis {s.analysis.id}. {subtitle(s)}", [" ".join(part(s)) for part in (_data, _imputation, _inference)])
        for s in sections
    ]
    return Output("methods", "Statistical Methods", Text(parts), kind="Appendix")
