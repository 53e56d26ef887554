"""A `Plan` lays a trial out for one method. Start at `make_plan`, at the end."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rtbmi.methods.arms import ON_TREATMENT, Arm, split
from rtbmi.methods.completed import CompletedData
from rtbmi.methods.contract import Estimator, Quantity, estimators_of, observed_model
from rtbmi.methods.imputation.em import Sample, with_ridge_if_needed
from rtbmi.methods.imputation.regression import Parameters
from rtbmi.methods.means import ancova_design, levels_in_order, main_effects, over_arms
from rtbmi.methods.numerics.batches import BLOCK, pieces
from rtbmi.methods.numerics.design_matrix import DesignMatrix, make_design
from rtbmi.methods.numerics.random_streams import Randomness
from rtbmi.methods.result import Shortfall
from rtbmi.methods.scales import imputing_method, on_imputation_scale, on_model_scale
from rtbmi.methods.strategies.assignment import Assignment, assign, strategy_of_each_value, while_on_treatment
from rtbmi.methods.strategies.kinds_of_event import WORST
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.strategies.strategy import ArmData
from rtbmi.methods.trial import Flags, Floats, Ints, Term, Texts, Trial
from rtbmi.schemas.findings import Finding, note
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Method
from rtbmi.schemas.study.method import LOCF, OBSERVED


def is_fixed_by(finer: Term, term: Term) -> bool:
    """Return whether all the subjects in each level of `finer` have one value of `term`."""
    pairs = np.unique(np.column_stack([finer.values, term.values]), axis=0)
    return len(pairs) == len(finer.levels)


def redundant_factors(trial: Trial, method: Method) -> dict[str, str]:
    """Return the factors that add nothing to the analysis, each with the factor that already holds its effects.

    The sites' indicators add up to their region's, so a model with both has the same fit as one with the sites alone.
    Of two factors that say the same, the first is kept. So is a factor that has an effect at each visit.
    """
    factors = [term for term in trial.terms if len(term.levels) > 1 and not term.ancillary]
    model = observed_model(method) or estimators_of(method)[0]
    by_visit = set(map(match_key, model.terms_by_visit(method)))
    kept: list[Term] = []
    redundant = {}
    for factor in sorted(factors, key=lambda term: -len(term.levels)):
        finer = next((other for other in kept if is_fixed_by(other, factor)), None)
        if finer and match_key(factor.name) not in by_visit:
            redundant[factor.name] = finer.name
        else:
            kept.append(factor)
    return redundant


def notes_about_nesting(trial: Trial, method: Method) -> list[Finding]:
    return [
        note(
            "key factors",
            f"Each {finer} lies within one {factor}, so the effects of {finer} include those of {factor}. "
            f"The models are fitted with {finer} alone, which is the same fit.",
        )
        for factor, finer in redundant_factors(trial, method).items()
    ]


@dataclass(frozen=True)
class Plan:
    """This holds a trial's arms, the strategy of each missing value, the models to fit and what to estimate."""

    trial: Trial  # on the models' scale
    method: Method
    arms: tuple[Arm, ...]  # on the scale of imputation
    assignment: Assignment
    design: DesignMatrix  # the ANCOVA's main effects
    first_visit: int  # earlier ones inform imputation but are not analysed, which spares a simulation's time
    given_samples: dict[int, Sample] | None = None  # in place of those that `samples` would work out
    subgroup: Term | None = None  # in the analysis of one
    higher_is_worse: bool = False  # for "worst". To stay cached, the steps that impute are not given `better`

    def with_method(self, method: Method) -> "Plan":
        """Return the plan for a method that differs only in what follows imputation, so that no model is refitted."""
        return replace(self, method=method, given_samples=self.samples)

    @cached_property
    def kept(self) -> dict[str, object]:
        """Return what an estimator's checks have worked out and its analysis can use again, by the estimator's name.

        It is no field, so no cache key depends on it, and a plan that is made from this one starts with nothing.
        """
        return {}

    @cached_property
    def imputed_trial(self) -> Trial:
        return on_imputation_scale(self.trial, self.method)

    @cached_property
    def analysed_arms(self) -> tuple[Arm, ...]:
        """Return the arms on the scale of `trial`, which is that of completed data."""
        return split(self.trial) if self.method.only_imputes_on_logs else self.arms

    # These say which values each strategy imputes.

    @cached_property
    def first_completed(self) -> int:
        """Return the first visit of completed data. It is `first_visit`, unless an estimator needs them all."""
        return 0 if any(estimator.joins_visits for estimator in self.estimators) else self.first_visit

    @property
    def strategy(self) -> Texts:
        """Return each subject's strategy at the endpoint."""
        return self.assignment.at_endpoint

    @property
    def shortfalls(self) -> tuple[Shortfall, ...]:
        return self.assignment.shortfalls

    @property
    def lender(self) -> Arm:
        """Return the arm that washout and the reference-based strategies copy. The checks refuse an unknown name."""
        named = self.trial.arm_named(self.method.borrow_from) if self.method.borrow_from else None
        return self.arms[self.trial.reference if named is None else named]

    @cached_property
    def cells(self) -> list[dict[str, Flags]]:
        """Return for each arm the cells (K, incomplete) that each strategy imputes. Other missing ones stay MAR."""
        return [self._cells_of(arm) for arm in self.arms]

    @cached_property
    def _meant_strategy(self) -> Texts:
        return strategy_of_each_value(self.trial, self.method, self.assignment)

    def _cells_of(self, arm: Arm) -> dict[str, Flags]:
        meant = self._meant_strategy[arm.rows[: arm.incomplete]].T
        found = {}
        for name, strategy in STRATEGIES.items():
            is_spared = strategy.spares_reference and arm.number == self.lender.number
            if name not in (*self.method.strategies, OBSERVED) or is_spared:
                continue
            cells = meant == name
            if strategy.uses_retrieved:
                cells[:-1] = False  # retrieved dropouts are known only at the endpoint
            if cells[self.first_completed :].any():
                found[name] = cells
        return found

    @property
    def imputed_by(self) -> Texts:
        """Return the strategy that imputes each value (n, K), which is "mar" for a gap and empty if it is observed."""
        names = np.where(np.isnan(self.trial.outcome), "mar", "").astype(self.assignment.strategy.dtype)
        for arm in self.arms:
            for name, cells in self.cells[arm.number].items():
                visits, rows = np.nonzero(cells)
                names[arm.rows[rows], visits] = name
        return names

    @property
    def strategies_used(self) -> list[str]:
        """Return the strategies that are applied to some value, in the order of the registry."""
        used = set(np.unique(self.imputed_by).tolist())
        return [name for name in STRATEGIES if name in used]

    @cached_property
    def left_out(self) -> Flags:
        """Mark the values (n, K) that stay missing, so that the subject is left out of the analysis of that visit."""
        if not {LOCF, OBSERVED} & set(self.method.strategies):
            return np.zeros(self.trial.outcome.shape, bool)
        return np.asarray(self._meant_strategy == OBSERVED)

    @property
    def delta_endpoints(self) -> Flags:
        """Mark the subjects who get a δ, whose endpoint is imputed. A composite value is defined, and gets none."""
        return np.asarray(np.isnan(self.trial.outcome[:, -1]) & (self.strategy != WORST) & ~self.left_out[:, -1])

    @property
    def returns_to_mean(self) -> bool:
        """Return whether any subject is returned to a baseline mean."""
        return any(STRATEGIES[name].returns_to_mean for cells in self.cells for name in cells)

    @property
    def returns_like_reference(self) -> bool:
        """Return whether a subgroup's levels return to where they stand in the lender's arm."""
        return bool(self.subgroup) and self.method.subgroup_return == "reference" and self.returns_to_mean

    @property
    def lacks_retrieved_dropouts(self) -> bool:
        """Return whether an arm has too few retrieved dropouts, and no strategy to fall back on."""
        return bool(self.shortfalls) and not self.method.donor_kind.fallback

    def arm_data(
        self, arm: Arm, name: str, models: Mapping[int, Parameters], mar: Floats, weights: Floats, random: Randomness
    ) -> ArmData:
        """Return all that the strategy of this `name` may know about the arm."""
        trial, method, cells = self.imputed_trial, imputing_method(self.method), self.cells[arm.number][name]
        return ArmData(trial, method, arm, self.lender, models, cells, mar, weights, random, self.higher_is_worse)

    # These say which arms are completed under MAR.

    @cached_property
    def on_treatment(self) -> dict[int, Arm]:
        """Return by number the arms whose return to baseline must not see their post-event values, without those."""
        events = self.trial.events
        is_returned = [any(STRATEGIES[name].starts_on_treatment for name in cells) for cells in self.cells]
        if not (any(is_returned) and events and (events.post_event.any() or events.ancillary_off_treatment)):
            return {}

        arms = [replace(arm, on_treatment=True) for arm in split(while_on_treatment(self.imputed_trial, events))]
        loses_values = [np.isnan(arm.values).sum() > np.isnan(self.arms[arm.number].values).sum() for arm in arms]
        if self.method.model == "common":
            return {arm.number: arm for arm in arms} if any(loses_values) else {}
        return {arm.number: arm for arm in arms if is_returned[arm.number] and loses_values[arm.number]}

    @property
    def imputed_arms(self) -> tuple[Arm, ...]:
        """Return all the arms that are completed under MAR, in the order of every list of completed arms."""
        return (*self.arms, *self.on_treatment.values())

    @property
    def lender_under_mar(self) -> Arm:
        """Return the lending arm, without any post-event values that its own return to baseline must not see."""
        return self.on_treatment.get(self.lender.number, self.lender)

    def starts_on_treatment(self, arm: Arm, strategy: str) -> bool:
        return STRATEGIES[strategy].starts_on_treatment and arm.number in self.on_treatment

    # These say which imputation models are needed.

    def model_of(self, arm: Arm) -> int:
        if self.method.model == "per-arm":
            return arm.key
        return ON_TREATMENT if arm.on_treatment else 0

    def arms_of(self, model: int) -> list[Arm]:
        return [arm for arm in self.imputed_arms if self.model_of(arm) == model]

    def rows_of(self, model: int) -> Ints:
        """Return the subjects of a model's sample, in its order."""
        return np.concatenate([arm.rows for arm in self.arms_of(model)])

    @cached_property
    def samples(self) -> dict[int, Sample]:
        """Return the data and the prior of each model that is needed, by its number from `model_of`."""
        if self.given_samples is not None:
            return self.given_samples
        if observed_model(self.method):
            return {}

        needed = {self.model_of(arm) for arm in self.on_treatment.values()}
        if self.returns_like_reference and np.isnan(self.lender_under_mar.outcome[:, -1]).any():
            needed.add(self.model_of(self.lender_under_mar))
        for arm in self.arms:
            from_own_model = np.isnan(arm.outcome[: arm.incomplete]).T  # (K, incomplete)
            for name, cells in self.cells[arm.number].items():
                strategy = STRATEGIES[name]
                if not strategy.uses_mar or self.starts_on_treatment(arm, name):
                    from_own_model = from_own_model & ~cells
                if strategy.reference_based and strategy.spares_reference:
                    needed.add(self.model_of(self.lender))
            if from_own_model[self.first_completed :].any():
                needed.add(self.model_of(arm))
        return {model: with_ridge_if_needed(self._sample(model)) for model in sorted(needed)}

    @property
    def unfitted(self) -> Flags:
        """Mark the values (n, K) that no imputation model is fitted to.

        A reference-based strategy's model is of the time before the event, so later values do not inform it.
        """
        reference_based = [each for each in self.method.strategies if STRATEGIES[each].reference_based]
        if not (reference_based and self.trial.events):
            return np.zeros(self.trial.outcome.shape, bool)
        return self.trial.events.post_event & np.isin(self.assignment.strategy, reference_based)[:, None]

    def _sample(self, model: int) -> Sample:
        trial, arms, rows = self.imputed_trial, self.arms_of(model), self.rows_of(model)
        if self.method.model == "per-arm":
            name, design = arms[0].name, arms[0].design
        else:
            intercepts = np.eye(len(arms))[trial.arm]
            name, design = "all arms", make_design(intercepts, trial.baseline, trial.terms).take(rows)
        values = np.vstack([arm.values for arm in arms])
        if self.unfitted.any():
            values = np.where(self.unfitted[rows], np.nan, values)
        return Sample(name, model, design, values, arms[0].on_treatment)

    # These say what is estimated.

    @property
    def estimators(self) -> list[Estimator]:
        return estimators_of(self.method)

    @cached_property
    def ancova_design(self) -> DesignMatrix:
        return ancova_design(self.trial, self.method, self.design, self.subgroup)

    def quantities_of(self, estimator: Estimator) -> list[Quantity]:
        return quantities_in(self.trial, self.method, self.first_visit, self.subgroup, [estimator])

    @cached_property
    def quantities(self) -> list[Quantity]:
        """Return everything that is estimated, in the order of every array of estimates."""
        return quantities_in(self.trial, self.method, self.first_visit, self.subgroup)

    def positions_of(self, estimator: Estimator) -> list[int]:
        """Return where an estimator's quantities stand among the plan's."""
        names = {measure.name for measure in estimator.measures}
        return [q for q, quantity in enumerate(self.quantities) if quantity.measure.name in names]

    @cached_property
    def arm_weights(self) -> Floats:
        """Return each arm's weight cₐ in each quantity, such as 1 and −1 in a difference, as (Q, A)."""
        sums = over_arms(self.trial, self.method)
        by_name = {(each.measure.compares_arms, each.arm, each.contrast): each.weights for each in sums}
        trends = {
            measure: estimator.trend_weights(self.trial, self.method)
            for estimator in self.estimators
            for measure in estimator.measures
            if estimator.trend_weights and measure.of == "trend"
        }
        return np.array(
            [
                trends[each.measure]
                if each.measure.of == "trend"
                else by_name[each.measure.compares_arms, each.arm, each.contrast]
                for each in self.quantities
            ]
        )

    @cached_property
    def tested_by(self) -> Ints:
        return tested_by(self.quantities)

    def completed_data(self, completed: Sequence[Floats], weights: Floats | None = None) -> CompletedData:
        """Return what estimators are given, from each arm's completed values. Without `weights` it is of the trial."""
        if weights is None:
            weights = np.ones((len(self.trial.arm), 1))
        arms, left_out = self.analysed_arms, self.left_out if self.left_out.any() else None
        first_reported = self.first_visit - self.first_completed
        return CompletedData(
            self.trial, self.method, self.design, arms, completed, weights, self.subgroup, left_out, first_reported
        )

    @property
    def imputed_size(self) -> int:
        """Return how many numbers one imputation holds."""
        in_arms = sum(arm.incomplete * arm.values.shape[1] for arm in self.imputed_arms)
        in_estimators = len(self.trial.arm) * sum(estimator.numbers_per_subject for estimator in self.estimators)
        return max(1, in_arms + in_estimators)

    @property
    def imputation_blocks(self) -> list[range]:
        """Imputations are made and analysed in blocks, so that memory does not grow with their number."""
        return pieces(self.method.drawn or 1, BLOCK // self.imputed_size)


def quantities_in(
    trial: Trial, method: Method, first_visit: int, subgroup: Term | None = None, estimators: Sequence[Estimator] = ()
) -> list[Quantity]:
    """Return what these estimators estimate, or what all the method's do. It needs no plan, which may not exist.

    In the analysis of a subgroup, each estimator has its quantities at the endpoint within each level in turn.
    """
    visits, quantities = range(first_visit, len(trial.visits)), []
    for estimator in estimators or estimators_of(method):
        if not subgroup:
            quantities += estimator.quantities_in(trial, method, visits)
        elif estimator.in_subgroups(method):
            at_endpoint = [each for each in estimator.quantities_in(trial, method, visits[-1:]) if not each.average]
            levels = [subgroup.levels[level] for level in levels_in_order(subgroup)]
            quantities += [each._replace(level=level) for level in levels for each in at_endpoint]
    return quantities


def tested_by(quantities: Sequence[Quantity]) -> Ints:
    """Return for each quantity the position of the one that tests it, which is its own unless it names a statistic."""
    named = {each.measure.name: each.measure for each in quantities}
    position = {each: q for q, each in enumerate(quantities)}
    tests = [each._replace(measure=named[each.measure.tested_by or each.measure.name]) for each in quantities]
    return np.array([position[test] for test in tests], np.intp)


def make_plan(trial: Trial, method: Method, first_visit: int = 0) -> Plan:
    """Return the plan for a trial as it was recorded, less any factor that another makes redundant."""
    if redundant := redundant_factors(trial, method):
        trial = replace(trial, terms=tuple(term for term in trial.terms if term.name not in redundant))
    return lay_out(on_model_scale(trial, method), method, first_visit)


def lay_out(trial: Trial, method: Method, first_visit: int, subgroup: Term | None = None) -> Plan:
    """Return the plan for a trial that is on the models' scale already."""
    higher_is_worse = WORST in method.strategies and method.better == "lower"
    method = method.model_copy(update={"adjusted_for": tuple(term.name for term in trial.terms if not term.ancillary)})
    if trial.is_ongoing.any():
        method = method.model_copy(update={"imputes_ongoing": True})
    design = main_effects(trial, method)
    arms, assignment = split(on_imputation_scale(trial, method)), assign(trial, method)
    if WORST in method.strategies:
        trial = replace(trial, takes_worst=np.isnan(trial.outcome[:, -1]) & (assignment.at_endpoint == WORST))
    return Plan(trial, method, arms, assignment, design, first_visit, None, subgroup, higher_is_worse)
