"""Any estimator can have tipping points, by being fitted again at each δ to the same imputations and resamples.

A cell is pooled as any analysis is, so it has the result that the key `delta` would give. Start at `tipping_tables`,
and see docs/specification.md, "Tipping points by refitting".
"""

from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import product
from math import inf, isqrt, nan
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from rtbmi.methods.analyse import KEPT_ENDPOINTS, ByImputation, joined
from rtbmi.methods.completed import CompletedData, Estimates, fit_all
from rtbmi.methods.contract import Estimator, Quantity, Refitting, Tipping, without_estimators
from rtbmi.methods.imputation.draws import ImputationFit
from rtbmi.methods.impute import impute_block, strategy_block
from rtbmi.methods.inference.inferences import PooledAnalysis, infer
from rtbmi.methods.inference.resampling import Replicates, chunks, completed_resamples, drawn_per_resample, summed_up
from rtbmi.methods.inference.results_table import direction_of_benefit, result_rows
from rtbmi.methods.numerics.batches import BLOCK, pieces
from rtbmi.methods.numerics.progress import Work, working
from rtbmi.methods.plan import Plan
from rtbmi.methods.result import TippingTables
from rtbmi.methods.scales import change_of
from rtbmi.methods.tipping import OWN, Shifted, evenly, joined_tables, shifted_comparisons, tipping_rows
from rtbmi.methods.trial import Floats
from rtbmi.schemas.findings import Finding, InputError, note
from rtbmi.schemas.study.method import RESAMPLING

T = TypeVar("T")


def tipping_tables(pooled: PooledAnalysis, fits: Mapping[int, ImputationFit]) -> TippingTables | None:
    """Return the rows of tipping.csv and of tipping-points.csv, for each estimator that has any."""
    if not pooled.plan.method.tipping:
        return None
    parts, completions = [], _completions(pooled, fits)
    for estimator in pooled.plan.estimators:
        if isinstance(estimator.tipping, Tipping):
            parts.append(estimator.tipping.tables(pooled))
        elif estimator.tipping:
            with working(f"Tipping points of the {estimator.name}"), np.errstate(over="ignore"):
                parts += _by_refitting(_Refits(pooled, estimator, estimator.tipping, completions))
    return joined_tables(parts) if parts else None


def refitted(plan: Plan, estimator: Estimator, shifted: Shifted) -> list[Quantity]:
    """Return the estimator's quantities that are fitted again over this comparison's grid."""
    refitting, compared = estimator.tipping, shifted.of_means
    return [
        each
        for each in plan.quantities_of(estimator)
        if each._replace(measure=compared.measure, variable="") == compared and each.measure.of == compared.measure.of
        if not (each.measure.is_statistic or each.measure.same_test_as)
        if isinstance(refitting, Refitting) and refitting.tips(plan.method, each)
    ]


# --- Each cell costs a fit to every dataset, so a large grid is thinned.

MOST_FITS, FEWEST_CELLS, MOST_CELLS = 5_000_000, 125, 1000


def thinned(shifted: Shifted, plan: Plan) -> Shifted:
    """Return the comparison with as much of its grids as can be refitted. That depends on the settings alone."""
    method = plan.method
    cost = max(
        (each.tipping.cost(method) for each in plan.estimators if isinstance(each.tipping, Refitting)), default=1
    )
    resampled = method.resamples * max(drawn_per_resample(method, "bootstrap"), 1) * ("bootstrap" in method.inference)
    most = min(max(MOST_FITS // cost // (1 + method.drawn + resampled), FEWEST_CELLS), MOST_CELLS)
    own, reference = shifted.own_grid, shifted.reference_grid
    if reference is not None:  # Each of its δ also costs a search, if the arm has a grid.
        reference = reference[evenly(reference, most if own is None else isqrt(most))]
    if own is not None:
        own = own[evenly(own, most // (1 if reference is None else len(reference)))]
    return replace(shifted, own_grid=own, reference_grid=reference)


def about_thinned_grids(plan: Plan) -> Iterator[Finding]:
    for shifted in shifted_comparisons(plan) if plan.method.tipping else ():
        names = [estimator.name for estimator in plan.estimators if refitted(plan, estimator, shifted)]
        whole, kept = len(shifted.cells), len(thinned(shifted, plan).cells)
        if names and kept < whole:
            problem = (
                f"The {' and the '.join(names)} are fitted again at each δ, so they have only {kept} of the {whole:,} "
                f'cells of the grid of "{shifted.of_means.arm_name(plan.trial)}", evenly spaced.'
            )
            yield note("key tipping", problem, "Take larger steps to choose the cells yourself.")


# --- The completed data are made again from the same random numbers.

MOST_KEPT = 5 * BLOCK  # numbers


@dataclass
class _Remade(Generic[T]):
    """This can be gone through many times. It keeps what it makes if that is small, and otherwise makes it again."""

    make: Callable[[], Iterable[T]]
    numbers: int
    kept: list[T] | None = None

    def __iter__(self) -> Iterator[T]:
        if self.kept is None and self.numbers <= MOST_KEPT:
            self.kept = list(self.make())
        return iter(self.make() if self.kept is None else self.kept)


class _Completions(NamedTuple):
    of_trial: Iterable[CompletedData]  # by block of imputations
    of_resamples: Mapping[str, Iterable[Sequence[CompletedData]]]  # by inference, batch of resamples and then block


def _completions(pooled: PooledAnalysis, fits: Mapping[int, ImputationFit]) -> _Completions:
    plan, method = pooled.plan, pooled.plan.method
    size = len(plan.trial.visits) * sum(arm.incomplete for arm in plan.arms)  # of one dataset

    def of_trial() -> Iterator[CompletedData]:
        for block in plan.imputation_blocks:
            models = [(arm, fits.get(plan.model_of(arm))) for arm in plan.imputed_arms]
            mar = [impute_block(arm, fit, block, bool(method.drawn), method.seed) for arm, fit in models]
            yield plan.completed_data(strategy_block(plan, block, fits, mar))

    def of_resamples(as_attempted: Plan, inference: str) -> Iterator[list[CompletedData]]:
        for chunk in chunks(as_attempted, inference):
            for _, blocks in completed_resamples(as_attempted, inference, chunk, Work(inference, len(chunk))):
                yield list(blocks)

    resampled = {}
    for inference, attempt in pooled.inferences.resampled.items():
        numbers = attempt.report.resamples * (len(plan.trial.arm) + size * max(attempt.report.imputations, 1))
        resampled[inference] = _Remade(partial(of_resamples, attempt.plan, inference), numbers)
    return _Completions(_Remade(of_trial, size * max(method.drawn, 1)), resampled)


# --- The fits at each δ.

Shift = tuple[float, ...]  # each arm's δ
Row = Mapping[str, Any]  # of results.csv
IN_A_CELL = ("estimate", "se", "df", "lower", "upper", "p_value", "conclusion")
NOT_ESTIMABLE: Row = {**dict.fromkeys(IN_A_CELL, nan), "conclusion": "not estimable"}


class _Asked(NamedTuple):
    shift: Shift
    quantity: Quantity
    inference: str


@dataclass
class _Refits:
    """This gives an estimator's rows of results at any δ, and remembers them."""

    pooled: PooledAnalysis
    estimator: Estimator
    refitting: Refitting
    completions: _Completions
    rows: dict[_Asked, Row] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # Pooling needs the means, which tell the resamples that could be fitted. It is spared the other estimators.
        plan = self.pooled.plan
        method = without_estimators(plan.method, [each for each in plan.estimators[1:] if each is not self.estimator])
        self._plans = {
            inference: plan.with_method(method.model_copy(update={"inference": (inference,), "inference_listed": True}))
            for inference in self.pooled.inferences.pooled
        }
        lighter = self._plans[self.pooled.primary]
        self._quantities, self._own = plan.quantities_of(self.estimator), lighter.positions_of(self.estimator)
        self._kept = [plan.quantities.index(quantity) for quantity in lighter.quantities]
        self._test_of = {each: plan.quantities[q] for each, q in zip(plan.quantities, plan.tested_by, strict=True)}
        self._per_delta = change_of(1.0, plan.trial.baseline, plan.method) * plan.delta_endpoints  # (n,)

    def find(self, asked: Iterable[_Asked]) -> None:
        """Add these to `rows`. Many are found in one pass over the resamples, since those may have to be made again."""
        wanted: dict[Shift, dict[str, set[Quantity]]] = {}
        for shift, quantity, inference in (each for each in asked if each not in self.rows):
            wanted.setdefault(shift, {}).setdefault(inference, set()).add(quantity)
        shifts, attempts = list(wanted), self.pooled.inferences.resampled.values()
        datasets = sum(attempt.report.resamples for attempt in attempts) + self.pooled.by_imputation.estimate.shape[1]
        for piece in pieces(len(shifts), BLOCK // (len(self._quantities) * datasets)):
            some = {shift: wanted[shift] for shift in shifts[piece.start : piece.stop]}
            resampled = {
                inference: self._in_resamples(
                    inference, {s: of[inference] for s, of in some.items() if inference in of}
                )
                for inference in self.completions.of_resamples
            }
            for shift, by_inference in some.items():
                in_trial = self._in_trial(shift, set[Quantity]().union(*by_inference.values()))
                for inference, quantities in by_inference.items():
                    replicates = {inference: [resampled[inference][shift]]} if inference in RESAMPLING else {}
                    rows = self._pool(inference, in_trial, replicates)
                    self.rows |= {_Asked(shift, each, inference): rows.get(each, NOT_ESTIMABLE) for each in quantities}

    def statistic(self, shift: Shift, quantity: Quantity) -> float:
        """Return the estimate of the quantity, or of the statistic that tests it, with no inference."""
        position = self._own[self._quantities.index(self._test_of[quantity])]
        return float(self._in_trial(shift, {quantity}).estimate[position].mean())

    @contextmanager
    def _shifted(self, data: CompletedData, shift: Shift) -> Iterator[None]:
        """Add δ to the data's endpoints within this block. To copy every visit would take as long as a quick fit."""
        saved = {arm.number: data.values[arm.number][-1].copy() for arm in data.arms if shift[arm.number]}
        for arm in (data.arms[number] for number in saved):
            data.values[arm.number][-1] += shift[arm.number] * self._per_delta[arm.rows[: arm.incomplete], None, None]
        try:
            yield
        finally:
            for number, endpoints in saved.items():
                data.values[number][-1] = endpoints

    def _fit(self, data: CompletedData, wanted: Collection[Quantity], with_variance: bool) -> Estimates:
        estimator, quicker = self.estimator, self.refitting.fit
        if quicker:
            with_tests = {*wanted, *(self._test_of[quantity] for quantity in wanted)}
            estimator = replace(estimator, batched=lambda data, variance: quicker(data, variance, with_tests))
        return fit_all(estimator, data, self._quantities, with_variance)

    def _among_the_means(self, at_zero: Floats, own: Floats) -> Floats:
        """Return an array over the quantities that are pooled, with the estimator's `own` in their places."""
        whole = at_zero[self._kept]
        whole[self._own] = own
        return whole

    def _in_trial(self, shift: Shift, wanted: Collection[Quantity]) -> ByImputation:
        blocks, at_zero = [], self.pooled.by_imputation
        kept = slice(KEPT_ENDPOINTS if self.estimator.limits_from_data else 0)
        for data in self.completions.of_trial:
            with self._shifted(data, shift):
                fit, endpoints = self._fit(data, wanted, True), data.endpoints(kept).squeeze(axis=1)
            estimate, variance, df = (np.asarray(each).squeeze(axis=1) for each in (fit.estimate, fit.variance, fit.df))
            blocks.append(ByImputation(estimate, variance, df, endpoints))
        own = joined(blocks)
        estimate = self._among_the_means(at_zero.estimate, own.estimate)
        variance = self._among_the_means(at_zero.variance, own.variance)
        return ByImputation(estimate, variance, self._among_the_means(at_zero.df, own.df), own.endpoints)

    def _in_resamples(self, inference: str, wanted: Mapping[Shift, Collection[Quantity]]) -> dict[Shift, Replicates]:
        by_batch: dict[Shift, list[tuple[Floats, Floats]]] = {shift: [] for shift in wanted}
        for blocks in self.completions.of_resamples[inference] if wanted else ():
            for shift, quantities in wanted.items():
                by_block = []
                for data in blocks:
                    with self._shifted(data, shift):
                        by_block.append(self._fit(data, quantities, False).estimate)
                by_batch[shift].append(summed_up(by_block))

        attempt, found = self.pooled.inferences.resampled[inference], {}
        at_zero = attempt.replicates
        for shift, batches in by_batch.items():
            estimates, noise = (np.hstack(part)[:, attempt.is_fitted] for part in zip(*batches, strict=True))
            estimates = self._among_the_means(at_zero.estimates, estimates)
            found[shift] = Replicates(estimates, self._among_the_means(at_zero.noise, noise), at_zero.slopes)
        return found

    def _pool(
        self, inference: str, in_trial: ByImputation, replicates: Mapping[str, Sequence[Replicates]]
    ) -> dict[Quantity, Row]:
        """Return each quantity's row, or none if the means cannot be fitted in enough resamples at this δ."""
        plan = self._plans[inference]
        with suppress(InputError):
            return dict(zip(plan.quantities, result_rows(plan, infer(plan, in_trial, replicates), ""), strict=True))
        return {}


# --- The search for each tipping point. Its distances are in SDs of the response.

BEYOND_THE_GRID = (0.5, 1, 2, 4, 8, 64, 4096)
PRECISION = 1e-4

Search = Generator[_Asked, None, float]  # It yields each row that it needs next, and returns the tipping point.


@dataclass(frozen=True)
class _Claim:
    """This holds the conclusion about one quantity under one inference, as a function of δ."""

    refits: _Refits
    shifted: Shifted
    quantity: Quantity
    inference: str

    def at(self, delta: Floats) -> _Asked:
        return _Asked(tuple((self.shifted.arms @ delta).tolist()), self.quantity, self.inference)

    @cached_property
    def side_of_benefit(self) -> float:
        """Return 1 if the quantity must lie above its null value, and −1 if below. By default δ = 0 shows which."""
        pooled, plan, quantity = self.refits.pooled, self.refits.pooled.plan, self.quantity
        if own := self.refits.estimator.good_side:
            stated = own(plan.method, quantity.variable)
        else:
            stated = {"lower": -1, "higher": 1, None: 0}[direction_of_benefit(quantity.measure, plan.method)]
        test = plan.tested_by[plan.quantities.index(quantity)]
        return stated or float(np.sign(pooled.inferences.estimate[test] - plan.quantities[test].measure.null))

    def holds(self, delta: Floats) -> bool:
        on_good_side = "significantly higher" if self.side_of_benefit > 0 else "significantly lower"
        return self.refits.rows[self.at(delta)]["conclusion"] in ("superior", "non-inferior", on_good_side)

    def in_cells(self) -> dict[str, object]:
        rows = [self.refits.rows[self.at(delta)] for delta in self.shifted.cells]
        columns = {name: [row[name] for row in rows] for name in IN_A_CELL}
        return {**columns, "holds": list(map(self.holds, self.shifted.cells))}

    def search(self, side: int, other: float) -> Search:
        """Find the δ of one side at which the conclusion is lost, which is infinite if no δ undoes it.

        It is NaN if the conclusion is lost at 0, or if δ moves nothing. The search walks out over the grid and beyond
        it to the first δ at which the conclusion is lost, and then bisects that last step.
        """
        sd = float(np.nanstd(self.refits.pooled.response_mean)) or 1.0

        def pair(delta: float) -> Floats:
            return np.array([delta, other] if side == OWN else [other, delta])

        def harm(distance: float) -> float:
            up, down = (self.refits.statistic(self.at(pair(d)).shift, self.quantity) for d in (distance, -distance))
            return float(np.nan_to_num(np.sign(self.side_of_benefit * (down - up))))

        yield self.at(pair(0.0))
        if not (self.holds(pair(0.0)) and (direction := harm(sd) or harm(BEYOND_THE_GRID[-1] * sd))):
            return nan
        in_grid = sorted(float(each) for each in direction * self.shifted.grid(side) if each > 0)
        beyond = [each * sd for each in BEYOND_THE_GRID if each * sd > max(in_grid, default=0)]
        kept = 0.0
        for lost in (direction * distance for distance in (*in_grid, *beyond)):
            yield self.at(pair(lost))
            if not self.holds(pair(lost)):
                break
            kept = lost
        else:
            return direction * inf
        while abs(lost - kept) > PRECISION * max(sd, abs(kept)):
            middle = (kept + lost) / 2
            yield self.at(pair(middle))
            kept, lost = (middle, lost) if self.holds(pair(middle)) else (kept, middle)
        return lost


def _side_by_side(refits: _Refits, searches: Mapping[T, Search]) -> dict[T, float]:
    """Return what each search finds. All take a step together, so that the step is one pass over the resamples."""
    found: dict[T, float] = {}
    while len(found) < len(searches):
        asked = []
        for name in [name for name in searches if name not in found]:
            try:
                while (needed := next(searches[name])) in refits.rows:
                    pass
                asked.append(needed)
            except StopIteration as end:
                found[name] = end.value
        refits.find(asked)
    return found


def _by_refitting(refits: _Refits) -> Iterator[TippingTables]:
    """Yield the rows of each comparison, each of the estimator's quantities for it, and each inference."""
    pooled, plan = refits.pooled, refits.pooled.plan
    claims = [
        _Claim(refits, thinned(shifted, plan), quantity, inference)
        for shifted in shifted_comparisons(plan)
        for quantity, inference in product(refitted(plan, refits.estimator, shifted), pooled.inferences.pooled)
    ]
    refits.find(claim.at(delta) for claim in claims for delta in claim.shifted.cells)
    searches = {
        (number, side, other): claim.search(side, other)
        for number, claim in enumerate(claims)
        for side, others in claim.shifted.searches.items()
        for other in others.tolist()
    }
    found = _side_by_side(refits, searches)
    for number, claim in enumerate(claims):
        points = {
            side: np.array([found[number, side, other] for other in others.tolist()])
            for side, others in claim.shifted.searches.items()
        }
        yield tipping_rows(pooled, claim.shifted, claim.quantity, claim.inference, claim.in_cells(), points)
