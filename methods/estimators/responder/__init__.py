"""Responder endpoints, which rules derive from each completed dataset.

`settings` has the rules, `model` the fits, `logistic` and `score` their arithmetic, `checks` the refusals and
warnings, and `words` what reports say. The formulas are in docs/specification.md, "Responders".
"""

from rtbmi.methods.contract import Estimator
from rtbmi.methods.estimators.responder.checks import (
    about_responders,
    about_two_values,
    check_responder_data,
    check_rules,
    good_side_of_rule,
    shifts_of_responders,
    tested_rule,
)
from rtbmi.methods.estimators.responder.model import (
    OF_RESPONDERS,
    analyse_responders,
    fit_responders,
    needs_no_imputed_value,
    responder_quantities,
)
from rtbmi.methods.estimators.responder.score import with_score_limits
from rtbmi.methods.estimators.responder.settings import ResponderKeys, rules_of
from rtbmi.methods.estimators.responder.words import describe_responders

RESPONDERS = Estimator(
    name="responders",
    settings=ResponderKeys,
    measures=OF_RESPONDERS,
    fit=fit_responders,
    title="Responders",
    method=(
        "Percentages and their differences are unadjusted. Odds ratios come from a logistic regression on arm, "
        "baseline and any further terms, and were pooled on the log scale."
    ),
    citation="Ye, Bannick, Yi and Shao (2023)",
    quantities=responder_quantities,
    in_subgroups=False,
    is_linear=needs_no_imputed_value,
    batched=analyse_responders,
    numbers_per_subject=4,
    own_limits=with_score_limits,
    dropout_shifts=shifts_of_responders,
    tested_variable=tested_rule,
    good_side=good_side_of_rule,
    check_settings=check_rules,
    advice=about_two_values,
    check_data=check_responder_data,
    findings=about_responders,
    asked_for_by="responder rule",
    keys_in_units=("responder",),
    event_reasons=lambda method: {"responder.failures": [text for rule in rules_of(method) for text in rule.failures]},
    describe=describe_responders,
)
