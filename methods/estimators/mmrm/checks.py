"""Whether an MMRM's settings make sense, and whether the data can carry it."""

from collections.abc import Iterator

import numpy as np

from rtbmi.methods.contract import estimators_of
from rtbmi.methods.estimators.mmrm.model import BASELINE, estimable, quantity_rows, with_a_response
from rtbmi.methods.estimators.mmrm.reml import fit_mmrm
from rtbmi.methods.estimators.mmrm.settings import is_mmrm, mmrm_of
from rtbmi.methods.feasibility.collinearity import check_design
from rtbmi.methods.feasibility.estimates import check_names
from rtbmi.methods.plan import Plan, lay_out
from rtbmi.methods.trial import Trial
from rtbmi.schemas.findings import Finding, InputError, nearest, quoted, refusal
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Method
from rtbmi.schemas.study.method import MMRM_INFERENCES

OWN_ANALYSIS = "Remove the key, and give it to an analysis by imputation."
NO_DELTA = (
    "An MMRM has no imputed values to add δ to.",
    'Remove the key, and give it to an analysis by imputation with strategy = "mar".',
)

# Keys that ask for something that an MMRM cannot do: why not, and what to do instead.
NOT_FOR_MMRM = {
    "tipping": NO_DELTA,
    "delta": NO_DELTA,
    "bounds": ("An MMRM has no imputed values to keep in range.", "Remove the key."),
    "pmm_donors": ("An MMRM has no imputed values to match.", "Remove the key."),
    "rho": ("An MMRM estimates its own correlations.", "Remove the key."),
    "bootstrap_imputations": ("An MMRM has neither resamples nor imputations.", "Remove the key."),
    "variance": (
        "These are variances of an ANCOVA.",
        'Set variance = "model". The robust variance of an MMRM is inference = ["sandwich"].',
    ),
    "interactions": ("The arms of an MMRM share their slopes.", "Set interactions = false."),
    "borrow_from": ("An MMRM imputes nothing, so it borrows from no arm.", "Remove the key."),
    "worst_value": ("An MMRM imputes nothing, so it gives no subject the worst value.", OWN_ANALYSIS),
    "worst_of": ("An MMRM imputes nothing, so it gives no subject the worst value.", OWN_ANALYSIS),
}


def check_mmrm_settings(method: Method) -> list[Finding]:
    """Return a refusal for each key that an MMRM cannot follow, or, in another analysis, that only an MMRM can."""
    if not is_mmrm(method):
        return list(_check_other_analysis(method))
    return list(_check_keys_of_imputation(method)) or list(_check_scale(method))


def _check_scale(method: Method) -> Iterator[Finding]:
    if method.only_imputes_on_logs:
        yield refusal(
            "key response",
            "Logs and percent change go together only where values are imputed on logs, and an MMRM imputes nothing.",
            'Set response = "change", which gives ratios, or transform = "none".',
        )


def _check_keys_of_imputation(method: Method) -> Iterator[Finding]:
    assumes = "An MMRM imputes nothing and takes values to be missing at random, so it cannot follow"
    if method.strategy != "mar":
        yield refusal("key strategy", f'{assumes} "{method.strategy}".', 'Set strategy = "mar".')
    if others := [name for name in dict.fromkeys(method.event_strategies) if name != "mar"]:
        remedy = 'Give events no strategies. With after = "discard", the estimand is the hypothetical one.'
        yield refusal("key events", f"{assumes} {quoted(others)}.", remedy)
    if of_imputation := [name for name in method.inference if name not in MMRM_INFERENCES]:
        problem = f"An MMRM has inferences of its own, and cannot use {quoted(of_imputation)}."
        yield refusal("key inference", problem, f"Use any of {quoted(MMRM_INFERENCES)}.")
    for further in estimators_of(method)[1:]:
        problem = (
            f"An MMRM is of the mean response, and gives no subject a value from which to estimate {further.name}."
        )
        yield refusal(f"key {further.key}", problem, OWN_ANALYSIS)
    for key, (problem, remedy) in NOT_FOR_MMRM.items():
        if method.is_set(key):
            yield refusal(f"key {key}", problem, remedy)


def _check_other_analysis(method: Method) -> Iterator[Finding]:
    is_not = f'the estimator is "{method.estimator}"'
    if of_mmrm := [name for name in method.inference if name in MMRM_INFERENCES]:
        problem = f"Only an MMRM can use {quoted(of_mmrm)}, and {is_not}."
        yield refusal("key inference", problem, 'Set estimator = "mmrm", or use "rubin", "bootstrap" or "jackknife".')
    if method.is_set("mmrm"):
        remedy = 'Set estimator = "mmrm", or remove the key.'
        yield refusal("key mmrm", f"These are settings of an MMRM, and {is_not}.", remedy)


def check_mmrm(plan: Plan) -> list[Finding]:
    """Each of these must pass before the next can be tried."""
    trial, method = plan.trial, plan.method
    findings = [*check_names(trial, method), *_check_terms(trial, method), *_check_observed(trial)]
    return findings or list(_check_collinearity(plan)) or list(_check_fit(plan))


def _check_terms(trial: Trial, method: Method) -> Iterator[Finding]:
    if ancillary := [*(term.name for term in trial.terms if term.ancillary), *trial.ancillary]:
        problem = f"Only an imputation model could use {quoted(ancillary)}, and an MMRM has none."
        yield refusal("key ancillary", problem, "Set ancillary = {}. A covariate or factor may join the MMRM's own.")

    terms = [BASELINE, *(term.name for term in trial.terms if not term.ancillary)]
    for name in mmrm_of(method).by_visit:
        if match_key(name) not in map(match_key, terms):
            hint = "".join(f'Did you mean "{match}"? ' for match in nearest(name, terms))
            remedy = f"{hint}It has {quoted(terms)}. The arm has an effect at each visit without being listed."
            yield refusal("key mmrm.by_visit", f'The analysis has no covariate or factor "{name}".', remedy)


def _check_observed(trial: Trial) -> Iterator[Finding]:
    for arm in trial.arm_order:
        is_empty = np.isnan(trial.outcome[trial.arm == arm]).all(axis=0)  # (K,)
        if is_empty.any():
            place = f'arm "{trial.arms[arm]}", visit "{trial.visits[np.argmax(is_empty)]}"'
            remedy = "Leave out that visit, or leave out the arm with `population`."
            yield refusal(place, "No subject has a value, so the MMRM has no mean there.", remedy)


def _check_collinearity(plan: Plan) -> Iterator[Finding]:
    """At one visit the terms are an ANCOVA's, among the subjects in the fit."""
    in_fit = lay_out(with_a_response(plan.trial), plan.method, plan.first_visit)
    if in_fit.design.residual_df < 1:
        problem = f"{len(in_fit.trial.arm)} subjects with a value after baseline are too few for the MMRM."
        yield refusal("", problem, "Use fewer covariates or factors.")
    else:
        yield from check_design(in_fit)


def _check_fit(plan: Plan) -> Iterator[Finding]:
    try:
        model = fit_mmrm(plan).model
    except InputError as error:
        yield from error.findings
        return
    is_estimable = estimable(model, quantity_rows(plan, model))
    for quantity, is_known in zip(plan.quantities, is_estimable, strict=True):
        if not is_known and (quantity.measure.compares_arms or not is_estimable.any()):
            place = f'arm "{quantity.arm_name(plan.trial)}", visit "{quantity.visit_name(plan.trial)}"'
            problem = "Among the subjects observed there, the arm's effect cannot be told from those of other terms."
            yield refusal(place, problem, "Leave out that visit, or list fewer terms in mmrm.by_visit.")
            return
