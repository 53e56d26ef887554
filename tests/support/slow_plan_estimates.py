"""Every estimate of one completed trial, with its variance there, by statsmodels. See `slow_plan`."""

import warnings
from operator import ge, gt, le, lt
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit
from statsmodels.discrete.discrete_model import Logit
from statsmodels.regression.linear_model import OLS

from slow_plan_imputation import kinds_of_event, terms_matrix
from trials import visits_of


class Estimate(NamedTuple):
    value: Any  # a number, or for an interaction a vector
    variance: Any
    df: float = np.inf


def response(done, keys, visits):
    """Each subject's, averaged over these visits."""
    y, x = np.column_stack([done[visit].to_numpy() for visit in visits]), done["BASE"].to_numpy()[:, None]
    if keys.get("transform") == "log":
        return np.log(y / x).mean(axis=1)
    return (100 * (y - x) / x if keys.get("response") == "percent-change" else y - x).mean(axis=1)


def adjusters(done, keys, subgroup=None):
    """By name, the columns of the baseline, covariates and factors, less the values at which LS means are taken."""
    baseline = done["BASE"].to_numpy()
    in_level = indicators(done[subgroup].to_numpy())[1] if subgroup else np.ones((len(done), 1))
    mean_of_level = in_level / in_level.sum(axis=0) @ in_level.T  # (subjects, subjects)
    numbers = {"baseline": np.log(baseline) if keys.get("transform") == "log" else baseline}
    numbers |= {name: done[name].to_numpy() for name in keys.get("covariates", [])}
    terms = {name: (column - mean_of_level @ column)[:, None] for name, column in numbers.items()}
    for name in keys.get("factors", []):
        if name != subgroup:
            dummies = terms_matrix(done, [name])
            share = 1 / (dummies.shape[1] + 1) if keys.get("lsmeans") == "equal" else mean_of_level @ dummies
            terms[name] = dummies - share
    return terms


def arms_and_terms(done, keys, subgroup=None):
    """The arms' names, their indicators (subjects, arms), and the other columns of the design."""
    return *indicators(done["TRT01P"].to_numpy()), np.column_stack(list(adjusters(done, keys, subgroup).values()))


def indicators(values):
    names = sorted(set(values))
    return names, np.column_stack([values == name for name in names]).astype(float)


def within(groups, columns):
    """The columns once for each group, with zeros outside it."""
    return np.column_stack([columns * rows[:, None] for rows in groups.T])


def ye_covariance(y, member, predictions):
    """Of the standardised means, by Ye, Bannick, Yi and Shao (2023). `predictions` is (subjects, arms)."""
    arms = member.astype(bool).T
    among_predictions = np.atleast_2d(np.cov(predictions.T))
    with_outcome = np.array([[np.cov(y[rows], mu[rows])[0, 1] for mu in predictions.T] for rows in arms])
    of_residual = np.array([(y - mu)[rows].var(ddof=1) for rows, mu in zip(arms, predictions.T, strict=True)])
    return (np.diag(of_residual / member.mean(axis=0)) + with_outcome + with_outcome.T - among_predictions) / len(y)


def ancova(y, member, z, keys):
    """The LS means of the groups that `member` marks, their covariance, and the degrees of freedom."""
    groups = member.shape[1]
    if keys.get("interactions"):
        fit = OLS(y, np.column_stack([member, within(member, z)])).fit()
        means, slopes = fit.params[:groups], fit.params[groups:].reshape(groups, -1)
        # Ye, Shao, Yi and Zhao (2023): each arm's own residual variance, and that of the covariates' means.
        of_residuals = np.diag([fit.resid[rows == 1].var(ddof=1) / rows.sum() for rows in member.T])
        return means, of_residuals + slopes @ np.atleast_2d(np.cov(z.T)) @ slopes.T / len(y), fit.df_resid
    variance = keys.get("variance", "model")
    fit = OLS(y, np.column_stack([member, z])).fit(cov_type="nonrobust" if variance == "model" else variance.upper())
    return fit.params[:groups], fit.cov_params()[:groups, :groups], fit.df_resid


def comparisons(arms, keys, names=("lsmean", "difference", "contrast")):
    """The weights of the arms' means in each row, by quantity and arm."""
    own, reference = dict(zip(arms, np.eye(len(arms)), strict=True)), keys.get("reference", "Placebo")
    rows = {(names[0], arm): own[arm] for arm in arms}
    rows |= {(names[1], arm): own[arm] - own[reference] for arm in arms if arm != reference}
    for name, weights in keys.get("contrasts", {}).items():
        rows[names[2], name] = sum(weight * own[arm] for arm, weight in weights.items())
    return rows


def combined(weights, means, covariance, df=np.inf):
    return Estimate(weights @ means, weights @ covariance @ weights.T, df)


def mean_responses(done, keys):
    """By visit, quantity, arm and (empty) rule."""
    arms, member, z = arms_and_terms(done, keys)
    found = {}
    for name, visits in ({visit: [visit] for visit in visits_of(done)} | keys.get("average", {})).items():
        fit = ancova(response(done, keys, visits), member, z, keys)
        found |= {(name, *row, ""): combined(weights, *fit) for row, weights in comparisons(arms, keys).items()}
    return found


def responded(done, keys, rule):
    y, x = done[visits_of(done)[-1]].to_numpy(), done["BASE"].to_numpy()
    measure = {"value": y, "change": y - x, "percent-change": 100 * (y - x) / x}[rule.get("of", "value")]
    responds = {"<": lt, "<=": le, ">": gt, ">=": ge}[rule["op"]](measure.round(9), rule["threshold"])
    if rule.get("missing") == "non-responder":
        responds &= ~done["IMPUTED"].to_numpy()
    for kind in kinds_of_event(keys):
        if "reason" in kind:
            responds &= ~done[kind["reason"]].isin(rule.get("failures", [])).to_numpy()
    return responds.astype(float)


def responder_rules(keys):
    rules = keys.get("responder", [])
    return [rules] if isinstance(rules, dict) else rules


def responders(done, keys):
    """By visit, quantity, arm and rule. An odds ratio is on the log scale, and NaN if the data are separated."""
    arms, member, z = arms_and_terms(done, keys)
    z, size, found = z / z.std(axis=0), member.sum(axis=0), {}
    for rule in responder_rules(keys):
        y = responded(done, keys, rule)
        share = y @ member / size
        fits = {("proportion", "risk-difference", "risk-contrast"): (share, np.diag(share * (1 - share) / size))}

        b, covariance = logistic(y, np.column_stack([member, z]))
        log_odds, slopes = b[: len(arms)], b[len(arms) :]
        fits[None, "odds-ratio", None] = log_odds, covariance[: len(arms), : len(arms)]
        if rule.get("adjusted"):
            risks = expit(log_odds + (z @ slopes)[:, None])
            names = "adjusted-proportion", "adjusted-risk-difference", "adjusted-risk-contrast"
            fits[names] = risks.mean(axis=0), ye_covariance(y, member, risks)

        for names, fit in fits.items():
            for (quantity, arm), weights in comparisons(arms, keys, names).items():
                if quantity:
                    found[visits_of(done)[-1], quantity, arm, rule.get("name", "")] = combined(weights, *fit)
    return found


def logistic(y, x):
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        try:
            fit = Logit(y, x).fit(disp=False, tol=1e-12)
            if fit.mle_retvals["converged"]:
                return fit.params, fit.cov_params()
        except np.linalg.LinAlgError:
            pass
    return np.full(x.shape[1], np.nan), np.full((x.shape[1], x.shape[1]), np.nan)


def within_levels(done, keys, subgroup):
    """By level, quantity and arm, at the endpoint. The slopes are common."""
    keys = keys | {"interactions": False}
    arms, member, z = arms_and_terms(done, keys, subgroup)
    levels, in_level = indicators(done[subgroup].to_numpy())
    fit = ancova(response(done, keys, visits_of(done)[-1:]), within(in_level, member), z, keys)

    found = {}
    for level, only in zip(levels, np.eye(len(levels)), strict=True):
        found |= {(level, *row): combined(np.kron(only, w), *fit) for row, w in comparisons(arms, keys).items()}
    between_levels, between_arms = (np.diff(np.eye(len(names)), axis=0) for names in (levels, arms))
    found["", "interaction", ""] = combined(np.kron(between_levels, between_arms), *fit)
    return found


def shifted(done, keys, cells):
    """By (arm or contrast, its δ, the reference's δ), with δ really added to the imputed endpoints' responses."""
    arms, member, z = arms_and_terms(done, keys)
    y, imputed = response(done, keys, visits_of(done)[-1:]), done["IMPUTED"].to_numpy()
    rows, in_reference = comparisons(arms, keys), np.array(arms) == keys.get("reference", "Placebo")
    found = {}
    for name, delta, reference_delta in cells:
        weights = rows["difference" if name in arms else "contrast", name]
        by_arm = delta * (weights > 0) + reference_delta * in_reference
        fit = ancova(y + imputed * (member @ by_arm), member, z, keys)
        found[name, delta, reference_delta] = combined(weights, *fit)
    return found
