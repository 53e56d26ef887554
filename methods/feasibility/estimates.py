"""Whether what is to be estimated makes sense: the estimators' own keys, and the arms and visits that keys name."""

from collections.abc import Iterator, Sequence

from rtbmi.methods.contract import all_estimators, estimators_of
from rtbmi.methods.strategies.registry import names_a_return_to_mean
from rtbmi.methods.trial import Trial
from rtbmi.schemas.findings import Finding, nearest, quoted, refusal
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Method


def check_estimate_settings(method: Method) -> Iterator[Finding]:
    """Yield a refusal for each key that the analysis's estimators cannot follow, whatever the data."""
    if method.margin and method.subgroups and "subgroup_return" in method.must_state and names_a_return_to_mean(method):
        yield refusal(
            "key subgroup_return",
            'The default, "reference", assumes an untreated reference arm, and a margin implies an active one.',
            'Set subgroup_return = "level". With a placebo arm, you can set "reference" and name it in borrow_from.',
        )
    for estimator in estimators_of(method)[1:]:
        is_one_by_one = not estimator.batched or bool(method.subgroups and estimator.in_subgroups)
        if is_one_by_one and method.strata and "bootstrap" in method.inference:
            problem = f"The stratified bootstrap gives subjects fractional weights, which {estimator.name} cannot take."
            yield refusal("key strata", problem, "Remove the key, or use Rubin's rules alone.")
    for estimator in all_estimators():
        yield from estimator.check_settings(method)


def check_names(trial: Trial, method: Method) -> Iterator[Finding]:
    """The arms and visits that keys name must exist, and what they name anew must be told from those."""
    for name, weights in method.contrasts.items():
        yield from _each_exists(f"contrasts.{name}", "arm", list(weights), trial.arms)
    for name, visits in method.average.items():
        yield from _each_exists(f"average.{name}", "visit", visits, trial.visits)
    yield from _each_exists("delta", "arm", list(method.delta), trial.arms)
    yield from _each_is_new("contrasts", "an arm", list(method.contrasts), trial.arms)
    yield from _each_is_new("average", "a visit", list(method.average), trial.visits)

    compared = {*map(match_key, trial.arms), *map(match_key, method.contrasts)} if len(trial.arms) > 1 else set()
    for name in method.tipping:
        if match_key(name) not in compared:
            problem = f'There is no arm "{name}" in a comparison.'
            contrasts = f" The contrasts are {quoted(method.contrasts)}." if method.contrasts else ""
            yield refusal("key tipping", problem, f"The arms are {quoted(trial.arms)}.{contrasts}")


def _each_exists(key: str, kind: str, listed: Sequence[str], there: Sequence[str]) -> Iterator[Finding]:
    keys = [match_key(name) for name in listed]
    for name in listed:
        if match_key(name) not in map(match_key, there):
            hint = "".join(f'Did you mean "{match}"? ' for match in nearest(name, there))
            yield refusal(f"key {key}", f'The analysis has no {kind} "{name}".', f"{hint}It has {quoted(there)}.")
        elif keys.count(match_key(name)) > 1:
            yield refusal(f"key {key}", f'The {kind} "{name}" is listed under two spellings.', "List it once.")


def _each_is_new(key: str, kind: str, names: Sequence[str], there: Sequence[str]) -> Iterator[Finding]:
    for name in names:
        if match_key(name) in map(match_key, there):
            yield refusal(f"key {key}", f'"{name}" is also the name of {kind}.', "Give it a name of its own.")
