"""`set_up` lays out an MMRM's data and design, and `quantity_rows` makes its quantities of the coefficients.

A subject's design Xᵢ is never formed. It follows from the terms zᵢ (m,), of which the first have a coefficient at each
visit and the others one for all visits. So Xᵢβ = Bzᵢ, where B (K, m) is β laid out by visit. Sums over the subjects are
made once for each pattern of observed visits, so no iteration looks at a subject. See docs/specification.md, "REML".
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rtbmi.methods.completed import subjects_of
from rtbmi.methods.estimators.mmrm.settings import is_by_visit, mmrm_of
from rtbmi.methods.estimators.mmrm.structures import structure_for
from rtbmi.methods.means import ancova_design, lsmean_rows, main_effects, over_arms, over_visits
from rtbmi.methods.numerics.design_matrix import independent_columns
from rtbmi.methods.plan import Plan
from rtbmi.methods.scales import response
from rtbmi.methods.trial import Flags, Floats, Ints, Trial, zero_filled
from rtbmi.schemas.findings import InputError, refusal
from rtbmi.schemas.study import Method

BASELINE = "baseline"  # as `mmrm.by_visit` names it
LARGEST_ARRAY = 5 * 10**7  # numbers


@dataclass(frozen=True)
class CoefficientLayout:
    """This gives the order of the coefficients, which is each visit's own in turn, and then the common ones."""

    visits: int
    own: int  # terms with a coefficient at each visit
    common: int
    kept: Ints  # (p,) the coefficients in β. The others are aliased with these, and are 0

    @property
    def size(self) -> int:
        return self.visits * self.own + self.common

    def by_visit(self, beta: Floats) -> Floats:
        """Return β laid out by visit, which is B (K, m)."""
        every = np.zeros(self.size)
        every[self.kept] = beta
        own, common = every[: self.size - self.common], every[self.size - self.common :]
        return np.hstack([own.reshape(self.visits, self.own), np.tile(common, (self.visits, 1))])

    def by_coefficient(self, by_visit: Floats) -> Floats:
        """Return Xᵢ'v as (..., p), from vzᵢ' (..., K, m)."""
        own = by_visit[..., : self.own].reshape(*by_visit.shape[:-2], -1)
        common = by_visit[..., self.own :].sum(axis=-2)
        return np.concatenate([own, common], axis=-1)[..., self.kept]


class Patterns(NamedTuple):
    observed: Flags  # (patterns, K)
    of_subject: Ints  # (n,)
    subjects: Ints  # (patterns,) how many have each

    @property
    def pairs(self) -> Flags:
        """Mark the pairs of visits that are both observed, as (patterns, K, K)."""
        return self.observed[:, :, None] & self.observed[:, None, :]

    def products(self, left: Floats, right: Floats) -> Floats:
        """Return Σᵢ leftᵢrightᵢ' within each pattern, as (patterns, a, b), from (n, a) and (n, b)."""
        members = np.split(np.argsort(self.of_subject, kind="stable"), np.cumsum(self.subjects)[:-1])
        return np.array([left[rows].T @ right[rows] for rows in members])


def between_x(layout: CoefficientLayout, zz: Floats, middle: Floats) -> Floats:
    """Return Σᵢ Xᵢ'MXᵢ over all subjects, as (..., p, p), for each pattern's symmetric M (patterns, ..., K, K).

    `zz` (patterns, m, m) holds each pattern's Σᵢ zᵢzᵢ'.
    """
    own, batch, split = layout.own, middle.shape[1:-2], layout.size - layout.common
    row_sums = middle.sum(axis=-1)
    own_own = np.tensordot(middle, zz[:, :own, :own], (0, 0))  # (..., K, K, own, own)
    own_common = np.tensordot(row_sums, zz[:, :own, own:], (0, 0))  # (..., K, own, common)

    total = np.empty((*batch, layout.size, layout.size))
    total[..., :split, :split] = own_own.swapaxes(-3, -2).reshape(*batch, split, split)
    total[..., :split, split:] = own_common.reshape(*batch, split, layout.common)
    total[..., split:, :split] = total[..., :split, split:].swapaxes(-1, -2)
    total[..., split:, split:] = np.tensordot(row_sums.sum(axis=-1), zz[:, own:, own:], (0, 0))
    return total[..., layout.kept[:, None], layout.kept]


def around_x(layout: CoefficientLayout, zz: Floats, middle: Floats) -> Floats:
    """Return Σᵢ XᵢMXᵢ' within each pattern, as (patterns, K, K), for one symmetric M (p, p)."""
    visits, own, split = layout.visits, layout.own, layout.size - layout.common
    every = np.zeros((layout.size, layout.size))
    every[layout.kept[:, None], layout.kept] = middle
    own_own = every[:split, :split].reshape(visits, own, visits, own)
    own_common = every[:split, split:].reshape(visits, own, layout.common)

    from_own = np.tensordot(zz[:, :own, :own], own_own, ((1, 2), (1, 3)))  # (patterns, K, K)
    from_both = np.tensordot(zz[:, :own, own:], own_common, ((1, 2), (1, 2)))  # (patterns, K)
    from_common = np.tensordot(zz[:, own:, own:], every[split:, split:])  # (patterns,)
    return from_own + from_both[:, :, None] + from_both[:, None, :] + from_common[:, None, None]


@dataclass(frozen=True)
class MmrmModel:
    """This holds the data and the design of the n subjects who have a response.

    The fit is to `y`, which is the responses less their ordinary least-squares fit, in units of what that leaves.
    So no digits are lost, whatever the size of the values.
    """

    trial: Trial
    layout: CoefficientLayout
    patterns: Patterns
    z: Floats  # (n, m) the terms, with the continuous ones standardised
    y: Floats  # (n, K), 0 where missing
    zz: Floats  # (patterns, m, m) Σᵢ zᵢzᵢ' within each pattern
    yz: Floats  # (patterns, K, m) Σᵢ yᵢzᵢ'
    yy: Floats  # (patterns, K, K) Σᵢ yᵢyᵢ'
    least_squares: Floats  # (p,) in the same unit
    unit: float
    column_units: Floats  # (m,)
    lsmean_rows: Floats  # (A or a subgroup's cells, m)
    aliases: Floats  # (p, all the coefficients): every column of X, as a combination of those that are kept

    @property
    def observations(self) -> int:
        return int(self.patterns.subjects @ self.patterns.observed.sum(axis=1))


def has_response(trial: Trial) -> Flags:
    return np.asarray(~np.isnan(trial.outcome).all(axis=1))


def with_a_response(trial: Trial) -> Trial:
    """Return the trial of the subjects who have a response, with only the terms and factor levels of their MMRM."""
    among = subjects_of(replace(trial, events=None, subgroups=(), ongoing=None), np.flatnonzero(has_response(trial)))
    terms = [term for term in among.terms if not term.ancillary]
    for t, term in enumerate(terms):
        if term.levels:
            present, position = np.unique(term.values, return_inverse=True)
            terms[t] = replace(term, values=position.astype(float), levels=tuple(term.levels[int(i)] for i in present))
    return replace(among, terms=tuple(terms), stratum=None, likely_strata=())


def set_up(plan: Plan) -> MmrmModel:
    """Return the plan's model, or raise InputError if it is too large or leaves the responses no variance."""
    trial = with_a_response(plan.trial)
    if not len(trial.arm):
        raise InputError([refusal("", "No subject has a value after baseline.", "Check the visits.")])
    responses = response(trial.outcome, trial.baseline[:, None], plan.method)
    is_observed, visits = ~np.isnan(responses), len(trial.visits)

    # There are at most 60 visits, so a pattern is the bits of one integer.
    code = is_observed @ (1 << np.arange(visits, dtype=np.int64))
    _, first, of_subject, subjects = np.unique(code, return_index=True, return_inverse=True, return_counts=True)
    patterns = Patterns(is_observed[first], of_subject, subjects)

    z, rows, column_units, own = _terms(plan, trial, is_observed.sum(axis=1))
    every = CoefficientLayout(visits, own, z.shape[1] - own, np.arange(z.shape[1] + own * (visits - 1)))
    _check_size(plan.method, every, patterns)

    zz = patterns.products(z, z)
    xx = between_x(every, zz, patterns.pairs * np.eye(visits))
    kept = independent_columns(xx)
    layout, kept_xx = replace(every, kept=kept), xx[kept[:, None], kept]

    xy = layout.by_coefficient(zero_filled(responses).T @ z)
    least_squares = np.asarray(np.linalg.solve(kept_xx, xy), float)
    residuals = zero_filled(responses - z @ layout.by_visit(least_squares).T)
    unit = float(np.abs(residuals).max())
    if is_observed.sum() <= len(kept) or unit <= 1e-13 * np.nanmax(np.abs(responses)):
        problem = f"The MMRM's {len(kept)} coefficients fit its {is_observed.sum()} responses exactly."
        raise InputError([refusal("", problem, "Check the value column, or use fewer covariates or factors.")])

    y = residuals / unit
    yz, yy = np.split(patterns.products(y, np.hstack([z, y])), [z.shape[1]], axis=2)
    aliases = np.asarray(np.linalg.solve(kept_xx, xx[kept]), float)
    return MmrmModel(trial, layout, patterns, z, y, zz, yz, yy, least_squares / unit, unit, column_units, rows, aliases)


def _terms(plan: Plan, trial: Trial, observations: Ints) -> tuple[Floats, Floats, Floats, int]:
    """Return the terms z, the LS means' rows, the columns' units, and the number of terms by visit, which come first.

    The columns are the ANCOVA's. In an LS mean, each subject counts once for each of the `observations`.
    """
    method, subgroup = plan.method, plan.subgroup
    if subgroup:
        subgroup = replace(subgroup, values=subgroup.values[has_response(plan.trial)])
    main = main_effects(trial, method)
    design = ancova_design(trial, method, main, subgroup)
    rows = lsmean_rows(trial, method, main, subgroup, observations[:, None].astype(float)).squeeze(axis=1)

    # After the arms and any cells come the factors' levels, the baseline and the covariates.
    names = [term.name for term in trial.terms for _ in term.levels]
    names += [BASELINE, *(term.name for term in trial.terms if not term.levels)]
    of_means = design.matrix.shape[1] - len(names)
    by_visit = np.array([True] * of_means + [is_by_visit(name, method) for name in names])
    order = np.argsort(~by_visit, kind="stable")

    largest = np.abs(design.matrix).max(axis=0)
    units = np.where(largest > 0, largest, 1.0)  # 1 for an indicator
    return (design.matrix / units)[:, order], (rows / units)[:, order], units[order], int(by_visit.sum())


def _check_size(method: Method, every: CoefficientLayout, patterns: Patterns) -> None:
    visits, columns = every.visits, every.own + every.common
    parameters = max(structure_for(key, visits).parameters(visits) for key in mmrm_of(method).covariance)
    subjects = len(patterns.of_subject)
    largest = max(
        parameters * every.size**2, len(patterns.subjects) * columns**2, subjects * max(visits**2, every.size)
    )
    if largest > LARGEST_ARRAY:
        problem = (
            f"An MMRM of {subjects:,} subjects with {every.size:,} coefficients and {parameters:,} covariance "
            f"parameters needs an array of {largest:,} numbers; the limit is {LARGEST_ARRAY:,}."
        )
        remedy = "Use fewer visits, factor levels or terms by visit, or a simpler covariance."
        raise InputError([refusal("", problem, remedy)])


def quantity_rows(plan: Plan, model: MmrmModel) -> Floats:
    """Return each quantity's l in l'β, as (Q, all the coefficients), where the aliased coefficients count too."""
    trial, method = plan.trial, plan.method
    of_arms = np.array([each.weights for each in over_arms(trial, method)])  # (C, A)
    by_level = model.lsmean_rows.reshape(-1, len(trial.arms), model.z.shape[1])  # (1 or levels, A, m)
    terms = np.concatenate(of_arms @ by_level)  # (levels × C, m)
    times = over_visits(trial, method, range(plan.first_visit, len(trial.visits)))
    every = replace(model.layout, kept=np.arange(model.layout.size))
    return np.vstack([every.by_coefficient(time.weights[:, None] * terms[:, None, :]) for time in times])


def estimable(model: MmrmModel, rows: Floats) -> Flags:
    """Mark the `rows` (c, all the coefficients) that the data determine, which are combinations of the rows of X."""
    undetermined = rows - rows[:, model.layout.kept] @ model.aliases
    return np.asarray(np.abs(undetermined).max(axis=1) <= 1e-7 * np.abs(rows).max(axis=1))
