"""`set_up` lays out an MMRM's data and design, and `quantity_rows` makes its quantities of the coefficients.

A subject's design Xᵢ is never formed. It follows from the terms zᵢ (m,), of which the first have a coefficient at each
visit and the others one for all visits. So Xᵢβ = Bzᵢ, where B (K, m) is β laid out by visit. Sums over the subjects are
made once for each pattern of observed visits, so no iteration looks at a subject. See docs/specification.md, "REML".
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from rtbmi.methods.completed import subjects_of
from rtbmi.methods.estimators.mmrm.settings import BASELINE, is_by_visit, mmrm_of
from rtbmi.methods.estimators.mmrm.structures import structure_for
from rtbmi.methods.means import ancova_design, lsmean_rows, main_effects, over_arms, over_visits
from rtbmi.methods.numerics.design_matrix import independent_columns
from rtbmi.methods.scales import response
from rtbmi.methods.trial import Flags, Floats, Ints, Term, Trial, zero_filled
from rtbmi.schemas.findings import InputError, refusal
from rtbmi.schemas.study import Method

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

    @property
    def keeps_all(self) -> bool:
        return len(self.kept) == self.size

    @cached_property
    def positions(self) -> Ints:
        """Return where each term's coefficient at each visit stands among all the coefficients, as (K, m)."""
        own, common = np.split(np.arange(self.size), [self.size - self.common])
        return np.hstack([own.reshape(self.visits, self.own), np.tile(common, (self.visits, 1))])

    def by_visit(self, beta: Floats) -> Floats:
        """Return β (..., p) laid out by visit, which is B (..., K, m)."""
        every = np.zeros((*beta.shape[:-1], self.size))
        every[..., self.kept] = beta
        return every[..., self.positions]

    def by_coefficient(self, by_visit: Floats) -> Floats:
        """Return Xᵢ'v as (..., p), from vzᵢ' (..., K, m)."""
        own = by_visit[..., : self.own].reshape(*by_visit.shape[:-2], -1)
        common = by_visit[..., self.own :].sum(axis=-2)
        return np.concatenate([own, common], axis=-1)[..., self.kept]

    def of_kept(self, matrices: Floats) -> Floats:
        """Return the rows and columns (..., p, p) of the coefficients in β, from matrices for all the coefficients."""
        return matrices if self.keeps_all else matrices[..., self.kept[:, None], self.kept]


@dataclass(frozen=True)
class Patterns:
    """The subjects of a pattern have the same visits, and are in the same group, which has one covariance.

    Under `mmrm.by_arm` each arm is a group. Otherwise all subjects are in one.
    """

    observed: Flags  # (patterns, K)
    of_subject: Ints  # (n,)
    subjects: Floats  # (patterns,) how many have each
    group: Ints  # (patterns,) in ascending order

    @cached_property
    def of_groups(self) -> list[slice]:
        """Return where each group's patterns stand."""
        return [slice(*ends) for ends in pairwise([0, *np.bincount(self.group).cumsum()])]

    @cached_property
    def pairs(self) -> Flags:
        """Mark the pairs of visits that are both observed, as (patterns, K, K)."""
        return self.observed[:, :, None] & self.observed[:, None, :]

    def products(self, left: Floats, right: Floats) -> Floats:
        """Return Σᵢ leftᵢrightᵢ' within each pattern, as (patterns, a, b), from (n, a) and (n, b)."""
        members = np.split(np.argsort(self.of_subject, kind="stable"), np.bincount(self.of_subject).cumsum()[:-1])
        return np.array([left[rows].T @ right[rows] for rows in members])


def between_x(layout: CoefficientLayout, zz: Floats, middle: Floats) -> Floats:
    """Return Σᵢ Xᵢ'MXᵢ over all subjects, as (..., p, p), for each pattern's symmetric M (..., patterns, K, K).

    `zz` (..., patterns, m, m) holds each pattern's Σᵢ zᵢzᵢ'.
    """
    visits, own, batch = layout.visits, layout.own, middle.shape[:-3]
    own_own = (flat(middle).mT @ flat(zz[..., :own, :own])).reshape(*batch, visits, visits, own, own)
    total = own_own.swapaxes(-3, -2).reshape(*batch, visits * own, visits * own)
    return layout.of_kept(with_common_terms(layout, zz, total, middle.sum(axis=-1)) if layout.common else total)


def with_common_terms(layout: CoefficientLayout, zz: Floats, own_own: Floats, row_sums: Floats) -> Floats:
    """Return Σᵢ Xᵢ'MXᵢ for all the coefficients, from its block `own_own` for those of the terms by visit.

    A common term is the same at every visit, so its blocks need only the `row_sums` (..., patterns, K) of each M.
    """
    own, common, batch, split = layout.own, layout.common, own_own.shape[:-2], own_own.shape[-1]
    own_common = row_sums.mT @ flat(zz[..., :own, own:])
    common_common = row_sums.sum(axis=-1)[..., None, :] @ flat(zz[..., own:, own:])

    total = np.empty((*batch, layout.size, layout.size))
    total[..., :split, :split] = own_own
    total[..., :split, split:] = own_common.reshape(*batch, split, common)
    total[..., split:, :split] = total[..., :split, split:].mT
    total[..., split:, split:] = common_common.reshape(*batch, common, common)
    return total


def around_x(layout: CoefficientLayout, zz: Floats, middle: Floats) -> Floats:
    """Return Σᵢ XᵢMXᵢ' within each pattern, as (..., patterns, K, K), for a symmetric M (..., p, p)."""
    visits, own, common, batch = layout.visits, layout.own, layout.common, middle.shape[:-2]
    split, every = visits * own, middle
    if not layout.keeps_all:
        every = np.zeros((*batch, layout.size, layout.size))
        every[..., layout.kept[:, None], layout.kept] = middle
    own_own = every[..., :split, :split].reshape(*batch, visits, own, visits, own).swapaxes(-3, -2)
    own_common = every[..., :split, split:].reshape(*batch, visits, own * common)

    from_own = flat(zz[..., :own, :own]) @ own_own.reshape(*batch, visits**2, own**2).mT  # (..., patterns, K²)
    from_both = flat(zz[..., :own, own:]) @ own_common.mT  # (..., patterns, K)
    from_common = flat(zz[..., own:, own:]) @ flat(every[..., split:, split:])[..., None]  # (..., patterns, 1)
    return from_own.reshape(*from_both.shape, visits) + from_both[..., None] + (from_both + from_common)[..., None, :]


def flat(matrices: Floats) -> Floats:
    """Return each matrix as one row, so that a product of matrices can sum over its entries."""
    return matrices.reshape(*matrices.shape[:-2], matrices.shape[-2] * matrices.shape[-1])


@dataclass(frozen=True)
class MmrmModel:
    """This holds the data and the design of the n subjects who have a response.

    The fit is to `y`, which is the responses less their ordinary least-squares fit, in units of what that leaves.
    So no digits are lost, whatever the size of the values.
    """

    trial: Trial
    method: Method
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
        return round(float(self.patterns.subjects @ self.patterns.observed.sum(axis=1)))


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


def group_of_arm(trial: Trial, method: Method) -> Ints:
    """Return for each arm which of the covariances it has."""
    return np.arange(len(trial.arms)) * mmrm_of(method).by_arm


def set_up(trial: Trial, method: Method, subgroup: Term | None = None, weights: Floats | None = None) -> MmrmModel:
    """Return the model, or raise InputError if it is too large or leaves the responses no variance.

    In a resample a subject counts as often as its positive weight (n,) says. Its z and y are then multiplied by the
    weight's root, which weights every sum of their products.
    """
    in_fit = has_response(trial)
    weights = (np.ones(len(in_fit)) if weights is None else weights)[in_fit]
    subgroup = subgroup and replace(subgroup, values=subgroup.values[in_fit])
    trial = with_a_response(trial)
    if not len(trial.arm):
        raise InputError([refusal("", "No subject has a value at any of the visits.", "Check the visits.")])
    responses = response(trial.outcome, trial.baseline[:, None], method) * np.sqrt(weights)[:, None]
    is_observed, visits = ~np.isnan(responses), len(trial.visits)

    # There are at most 60 visits, so a pattern is the bits of one integer.
    code = is_observed @ (1 << np.arange(visits, dtype=np.int64))
    group, (codes, of_code) = group_of_arm(trial, method)[trial.arm], np.unique(code, return_inverse=True)
    _, first, of_subject = np.unique(group * len(codes) + of_code, return_index=True, return_inverse=True)
    patterns = Patterns(is_observed[first], of_subject, np.bincount(of_subject, weights).astype(float), group[first])

    z, rows, column_units, own = terms_of(trial, method, subgroup, (weights * is_observed.sum(axis=1))[:, None])
    z, rows = z * np.sqrt(weights)[:, None], rows.squeeze(axis=1)
    every = CoefficientLayout(visits, own, z.shape[1] - own, np.arange(z.shape[1] + own * (visits - 1)))
    _check_size(method, every, patterns)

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
    return MmrmModel(
        trial, method, layout, patterns, z, y, zz, yz, yy, least_squares / unit, unit, column_units, rows, aliases
    )


def terms_of(trial: Trial, method: Method, subgroup: Term | None, counts: Floats) -> tuple[Floats, Floats, Floats, int]:
    """Return the terms z, the LS means' rows, the columns' units, and the number of terms by visit, which come first.

    The columns are the ANCOVA's. The rows are (A or cells, R, m), and in them each subject has its `counts` (n, R).
    """
    main = main_effects(trial, method)
    design = ancova_design(trial, method, main, subgroup)
    rows = lsmean_rows(trial, method, main, subgroup, counts)

    if method.lsmeans == "equal":  # A resample may lack a level, and then the others share its weight.
        for start, end in pairwise(design.indicators - sum(main.levels) + np.cumsum([0, *main.levels])):
            rows[..., start:end] *= counts.T @ design.matrix[:, start:end] > 0
            rows[..., start:end] /= rows[..., start:end].sum(axis=-1, keepdims=True).clip(min=1e-300)

    # After the arms and any cells come the factors' levels, the baseline and the covariates.
    terms = [term for term in trial.terms if not term.ancillary]
    names = [term.name for term in terms for _ in term.levels]
    names += [*[BASELINE] * trial.has_baseline, *(term.name for term in terms if not term.levels)]
    of_means = design.matrix.shape[1] - len(names)
    by_visit = np.array([True] * of_means + [is_by_visit(name, method) for name in names])
    order = np.argsort(~by_visit, kind="stable")

    largest = np.abs(design.matrix).max(axis=0)
    units = np.where(largest > 0, largest, 1.0)  # 1 for an indicator
    return (design.matrix / units)[:, order], (rows / units)[..., order], units[order], int(by_visit.sum())


def _check_size(method: Method, every: CoefficientLayout, patterns: Patterns) -> None:
    visits, columns = every.visits, every.own + every.common
    parameters = max(structure_for(key, visits).parameters(visits) for key in mmrm_of(method).covariance)
    parameters *= len(patterns.of_groups)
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


def quantity_rows(model: MmrmModel, first_visit: int = 0) -> Floats:
    """Return each quantity's l in l'β, as (Q, all the coefficients), where the aliased coefficients count too."""
    trial, method = model.trial, model.method
    of_arms = np.array([each.weights for each in over_arms(trial, method)])  # (C, A)
    by_level = model.lsmean_rows.reshape(-1, len(trial.arms), model.z.shape[1])  # (1 or levels, A, m)
    terms = np.concatenate(of_arms @ by_level)  # (levels × C, m)
    times = over_visits(trial, method, range(first_visit, len(trial.visits)))
    every = replace(model.layout, kept=np.arange(model.layout.size))
    return np.vstack([every.by_coefficient(time.weights[:, None] * terms[:, None, :]) for time in times])


def estimable(model: MmrmModel, rows: Floats) -> Flags:
    """Mark the `rows` (c, all the coefficients) that the data determine, which are combinations of the rows of X."""
    undetermined = rows - rows[:, model.layout.kept] @ model.aliases
    return np.asarray(np.abs(undetermined).max(axis=1) <= 1e-7 * np.abs(rows).max(axis=1))
