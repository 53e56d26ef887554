"""A table says where each variable of the imputed ADaM datasets is from, and how it was derived."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rtbmi.methods.plan import Plan, make_plan
from rtbmi.methods.strategies.kinds_of_event import WORST
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.wording import lower_first
from rtbmi.schemas.findings import quoted
from rtbmi.schemas.study import Analysis
from rtbmi.sources.adam.prepared import Prepared
from rtbmi.tlf.datasets.csv_files import csv_bytes
from rtbmi.tlf.datasets.imputed import adam_labels, dtype_of

COLUMNS = ["dataset", "analysis", "variable", "label", "type", "source", "derivation"]
_NUMBERS = ("IMPNUM", "AVISITN", "AVAL", "BASE", "CHG", "PCHG", "R2BASE")
_COPIED = "Copied."


def derivations_csv(datasets: Mapping[str, Sequence[Any]]) -> bytes:
    """Return that table as CSV. `datasets` gives the analysis and the prepared data behind each dataset's name."""
    rows = [[name, analysis.id, *row] for name, (analysis, data) in datasets.items() for row in _rows(analysis, data)]
    return csv_bytes(pd.DataFrame(rows, columns=COLUMNS))


def _rows(analysis: Analysis, data: Prepared) -> Iterator[list[str]]:
    carried = data.carried
    variables = {variable.name: variable for variable in carried.variables}
    derivations = _derivations(analysis, data)
    sources = carried.sources | {"AVISITN": carried.visits.source}
    for name, label in adam_labels(data, analysis).items():
        if variable := variables.get(name):
            yield [name, label, "Char" if variable.values.dtype.kind == "U" else "Num", variable.source, variable.role]
        else:
            yield [name, label, "Num" if name in _NUMBERS else "Char", sources.get(name, ""), derivations[name]]


def _derivations(analysis: Analysis, data: Prepared) -> dict[str, str]:
    """Return the derivation of each variable that the dataset does not carry over from its source."""
    plan, sources, visits = make_plan(data.trial, analysis.method), data.carried.sources, data.carried.visits
    response = "R2BASE" if analysis.on_logs else "PCHG" if analysis.response == "percent-change" else "CHG"
    changes = {"CHG": "AVAL - BASE", "PCHG": "100 * (AVAL - BASE) / BASE", "R2BASE": "AVAL / BASE"}
    changes = {name: f"{formula}; empty on the baseline row." for name, formula in changes.items()}
    changes[response] += " Its log is the response, with log(BASE) as a term." if analysis.on_logs else " The response."
    excluded = " Subjects with none are left out." if analysis.missing_baseline == "exclude" else ""

    has_study_id = data.carried.study_ids != ""
    study_id = "Copied, or else the study file's study.id." if has_study_id.any() else "The study file's study.id."
    if analysis.drawn:
        impnum = f"1 to {analysis.drawn}, drawn with the seed {analysis.seed}. Analyse each on its own, and then pool."
    elif analysis.estimator == "direct":
        impnum = "1. Missing values are conditional means. The direct estimator is not an ANCOVA of these data."
    else:
        impnum = "1. Missing values are conditional means, so a standard error from this dataset alone is too small."
    numbers = "; ".join(f"{number:.12g} = {name}" for name, number in zip(visits.names, visits.numbers, strict=True))
    dtypes = [f"{dtype_of(name, plan.method)} = {_strategy(name, plan)}" for name in _strategies(plan)]
    kept = [dtype for dtype, has_it in data.carried.dtypes.items() if has_it.any()]
    dtypes += [f"{dtype} = as in the source, and not imputed here" for dtype in kept]
    return {
        "STUDYID": _COPIED if has_study_id.all() else study_id,
        "USUBJID": f"The {len(data.trial.arm)} subjects analysed.",
        "IMPNUM": impnum,
        "PARAMCD": _COPIED if sources["PARAMCD"] else "The name of the column of values.",
        "PARAM": _COPIED if sources["PARAM"] else "The data's name for the outcome.",
        "AVISIT": f'"{visits.names[0]}" on the baseline row; then {quoted(visits.names[1:], len(visits.names))}.',
        "AVISITN": f"{numbers}." if visits.source else f"Assigned: {numbers}.",
        "AVAL": " ".join(["BASE on the baseline row.", *_observed(analysis), *_imputed(analysis, plan)]),
        "BASE": f"The baseline that the analysis used.{excluded}",
        "BASETYPE": "IMPUTATION and its number. Each has a baseline row of its own, and all have the same BASE.",
        **changes,
        "DTYPE": "; ".join(["Empty for an observed value", *dtypes]) + ".",
        "ABLFL": "Y on the baseline row, which is made from BASE for each subject and imputation.",
    }


def _observed(analysis: Analysis) -> Iterator[str]:
    conditions = [
        f"{column} is {' or '.join(quoted([v]) for v in values)}" for column, values in analysis.where.items()
    ]
    on_rows = f", from the rows where {' and '.join(conditions)}" if conditions else ""
    yield f"Otherwise the observed value{on_rows}."
    for kind in analysis.event_kinds:
        if kind.date and kind.after == "discard":
            grace = f"more than {kind.grace_days} days " if kind.grace_days else ""
            yield f"Values dated {grace}after {kind.date} count as missing."


def _strategies(plan: Plan) -> list[str]:
    """Return the names of the strategies that impute any value."""
    used = set(np.unique(plan.imputed_by).tolist())
    return [name for name in STRATEGIES if name in used]


def _imputed(analysis: Analysis, plan: Plan) -> Iterator[str]:
    strategies = [STRATEGIES[name] for name in _strategies(plan)]
    if not strategies:
        yield "No value is missing."
        return
    yield "A missing value is imputed as DTYPE says, and is not rounded."
    if plan.samples:
        which = "each arm" if analysis.model == "per-arm" else "all arms, with a mean for each"
        terms = ["BASE", *(term.name.upper() for term in plan.trial.terms), *plan.trial.ancillary]
        yield f"The imputation model is multivariate normal over the visits, for {which}, given {', '.join(terms)}."
    if analysis.transform == "log":
        yield "Logs are imputed, and transformed back."
    if analysis.bounds:
        yield f"Imputed values are kept within {analysis.bounds[0]:.12g} to {analysis.bounds[1]:.12g}."
    if analysis.pmm_donors and any(strategy.to_baseline for strategy in strategies):
        yield f"One that returns to baseline is replaced by one of the {analysis.pmm_donors} nearest baselines."
    for arm, delta in analysis.delta.items():
        yield f'In "{arm}", {delta:.12g} is then added to each imputed response at the last visit, but no worst one.'


def _strategy(name: str, plan: Plan) -> str:
    """Describe the strategy, with the settings that it reads."""
    strategy, method = STRATEGIES[name], plan.method
    details = []
    if strategy.returns_to_mean:
        details.append("to the arm's own mean" if method.returns_to_own_arm else "to the mean of all arms")
    if strategy.spares_reference:
        details.append(f'borrowing from "{plan.lender.name}"')
    if name == "rtb-bivariate" and method.rho is not None:
        details.append(f"with correlation {method.rho:.12g}")
    if name == WORST:
        worst = "the worst observed" if method.worst_value is None else f"{method.worst_value:.12g}"
        details.append(f"{worst} as the {method.worst_of}")
    for kind in method.event_kinds:
        if kind.strategy == name:
            details.append(f'after the event "{kind.name}"' if kind.name else "after an event")
        if reasons := [reason for reason, its_strategy in kind.strategies.items() if its_strategy == name]:
            details.append(f"for {quoted(reasons, len(reasons))}")
    if name == "mar":
        details.append("as every gap before an observed visit is")
        if plan.trial.is_ongoing.any():
            details.append("and for subjects who were still on treatment at the data cut")
    return ", ".join([lower_first(strategy.label), *details])
