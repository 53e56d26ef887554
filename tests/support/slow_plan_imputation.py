"""Conditional means under any mix of strategies and events, a subject at a time. See `slow_plan`."""

from functools import lru_cache

import numpy as np
import pandas as pd

import slow
from trials import visits_of

START = pd.Timestamp("2025-01-01")  # Week k is 7k days later
REFERENCE_BASED = ("jr", "cr", "cir", "lmcf")


def kinds_of_event(keys):
    events = keys.get("events", [])
    return [events] if isinstance(events, dict) else events


def visit_dates(wide):
    return START + pd.to_timedelta(7 * np.arange(1, len(visits_of(wide)) + 1), "D")


def after_event(wide, kind):
    """(subjects, visits): the visit was due after the subject's event of this kind."""
    if "date" not in kind:
        return np.zeros((len(wide), len(visits_of(wide))), bool)
    last_day = wide[kind["date"]].to_numpy() + np.timedelta64(kind.get("grace_days", 0), "D")
    return visit_dates(wide).to_numpy() > last_day[:, None]


def analysed_values(wide, keys):
    """The trial less its discarded values."""
    discarded = np.zeros((len(wide), len(visits_of(wide))), bool)
    for kind in kinds_of_event(keys):
        if kind.get("after") == "discard":
            discarded |= after_event(wide, kind)
    kept = wide.copy()
    kept[visits_of(wide)] = wide[visits_of(wide)].mask(discarded)
    return kept


def strategy_of_each(wide, keys):
    """That of the subject's earliest event."""
    strategy = np.full(len(wide), keys.get("strategy", "rtb"), object)
    for kind in kinds_of_event(keys):
        for reason, name in kind.get("strategies", {}).items():
            strategy[wide[kind["reason"]] == reason] = name
    return strategy


def terms_matrix(wide, terms):
    """A column for each covariate, and for each level of a factor but its first."""
    columns = []
    for term in terms:
        values = wide[term].to_numpy()
        columns += [values] if values.dtype.kind == "f" else [values == level for level in sorted(set(values))[1:]]
    return np.column_stack(columns).astype(float)


@lru_cache(maxsize=64)  # leaving a subject out changes one arm's fit only
def _em(x, y, subjects):
    return slow.em(np.frombuffer(x).reshape(subjects, -1), np.frombuffer(y).reshape(subjects, -1))


def ml_fit(x, y, arms, common):
    """By arm: the means that every subject would have in it, (subjects, visits), and its covariance."""
    names, means, covariances = sorted(set(arms)), {}, {}
    for arm in names:
        if common:
            others = np.column_stack([x, *(arms == other for other in names[1:])])
            b, covariances[arm] = _em(others.tobytes(), y.tobytes(), len(y))
            means[arm] = np.column_stack([x, *(np.full(len(x), arm == other) for other in names[1:])]) @ b
        else:
            rows = arms == arm
            b, covariances[arm] = _em(x[rows].tobytes(), y[rows].tobytes(), rows.sum())
            means[arm] = x @ b
    return means, covariances


def under_mar(y, arms, means, covariances):
    filled = y.copy()
    for arm in means:
        rows = arms == arm
        filled[rows] = slow.condition(y[rows], means[arm][rows], covariances[arm])[0]
    return filled


def joint_distribution(strategy, t, baseline, own, theirs, own_s, their_s):
    """Carpenter, Roger and Kenward's mean and covariance, for an event after the first `t` visits."""
    own_then, theirs_then = (mean[t - 1] if t else baseline for mean in (own, theirs))
    slope = their_s[t:, :t] @ np.linalg.inv(their_s[:t, :t])
    rest = their_s[t:, t:] - slope @ (their_s[:t, :t] - own_s[:t, :t]) @ slope.T
    joined = np.block([[own_s[:t, :t], own_s[:t, :t] @ slope.T], [slope @ own_s[:t, :t], rest]])
    return {
        "jr": (np.r_[own[:t], theirs[t:]], joined),
        "cr": (theirs, their_s),
        "cir": (np.r_[own[:t], own_then + theirs[t:] - theirs_then], joined),
        "lmcf": (np.r_[own[:t], np.full(len(own) - t, own_then)], own_s),
    }[strategy]


def predicted(x, y, donors):
    return x @ np.linalg.lstsq(x[donors], y[donors])[0]


def conditional_means(recorded, keys, subgroup=None):
    """The completed trial, on the scale that it was recorded on. With a `subgroup`, as its own analysis has it."""
    wide, visits = analysed_values(recorded, keys), visits_of(recorded)
    forward, back = (np.log, np.exp) if keys.get("transform") == "log" else (np.asarray, np.asarray)
    wide["BASE"] = baseline = forward(wide["BASE"].to_numpy())
    y, arms = forward(wide[visits].to_numpy()), wide["TRT01P"].to_numpy(str)
    level = wide[subgroup].to_numpy(str) if subgroup else np.full(len(wide), "")

    terms = dict.fromkeys(["BASE", *keys.get("covariates", []), *keys.get("factors", []), *filter(None, [subgroup])])
    x = np.column_stack([np.ones(len(wide)), terms_matrix(wide, terms)])
    common, lender = keys.get("model") == "common", keys.get("borrow_from", keys.get("reference", "Placebo"))

    strategy, lost = strategy_of_each(recorded, keys), slow.after_last(wide).to_numpy()
    post_event = np.zeros(y.shape, bool)
    for kind in kinds_of_event(keys):
        post_event |= after_event(wide, kind)
    on_treatment = np.where(post_event, np.nan, y)

    fitted_to = np.where(np.isin(strategy, REFERENCE_BASED)[:, None], on_treatment, y)
    means, covariances = ml_fit(x, fitted_to, arms, common)
    done = under_mar(y, arms, means, covariances)
    if "rtb" in strategy:
        treated = under_mar(on_treatment, arms, *ml_fit(x, on_treatment, arms, common))

    for i in np.flatnonzero(lost.any(axis=1)):
        arm, imputed = arms[i], done[i].copy()
        if strategy[i] == "rtb":
            same_level = level == level[i]
            same_cell = same_level & (arms == arm)
            target = baseline[same_cell if keys.get("return_to") == "arm" else same_level].mean()
            imputed = treated[i] - treated[same_cell].mean(axis=0) + target
        elif strategy[i] == "bocf":
            imputed[:] = baseline[i]
        elif strategy[i] in REFERENCE_BASED:
            t = max(np.flatnonzero(~np.isnan(on_treatment[i])), default=-1) + 1
            models = means[arm][i], means[lender][i], covariances[arm], covariances[lender]
            imputed = slow.condition(y[i], *joint_distribution(strategy[i], t, baseline[i], *models))[0]
        elif strategy[i] == "washout" and arm != lender:
            imputed = np.array([predicted(x, seen, (arms == lender) & ~np.isnan(seen))[i] for seen in y.T])
        elif strategy[i] == "retrieved-dropout":
            imputed[-1] = predicted(x, y[:, -1], (arms == arm) & post_event[:, -1] & ~np.isnan(y[:, -1]))[i]
        done[i, lost[i]] = imputed[lost[i]]
    return with_values(recorded, keys, back(done))


def with_values(recorded, keys, values):
    """The trial with `values` (subjects, visits) in its missing cells. IMPUTED marks those whose endpoint is one."""
    done, visits = analysed_values(recorded, keys), visits_of(recorded)
    missing = done[visits].isna().to_numpy()
    done[visits] = np.where(missing, values, done[visits])
    return done.assign(IMPUTED=missing[:, -1])
