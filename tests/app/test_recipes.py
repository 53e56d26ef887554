"""Each recipe in the manual does what its sentence says. The expected values come from the data, by plain means."""

import re
import tomllib
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import rtbmi
from manual import DOCS, fenced
from rtbmi.commands.demo import write_demo
from rtbmi.methods.graph import run_analysis
from rtbmi.sources.extract import read_data
from rtbmi.sources.settings.study_file import load_study
from rtbmi.sources.validate import validate_study

pytestmark = pytest.mark.slow

_, *SECTIONS = re.split(r"(?m)^## ", (DOCS / "recipes.md").read_text("utf-8"))
RECIPES = {section.partition("\n")[0]: "\n".join(fenced(section, "toml")) for section in SECTIONS}
FIRST = next(iter(RECIPES.values()))
DOSES = ["Drug 5 mg", "Drug 10 mg"]
TERMS = "C(TRT01P, Treatment('Placebo')) + SEX + BASE"
PROMISES = {}


def promise(recipe):
    return lambda check: PROMISES.setdefault(recipe, check)


class Plan:
    """All the recipes as one study, analysed once. To be quick, it has fewer resamples than they say."""

    def __init__(self, folder):
        self.folder = folder
        path = folder / "recipes.toml"
        path.write_text("\n".join(RECIPES.values()).replace('\nid = "primary"', '\nid = "primary"\nresamples = 60'))
        self.results = rtbmi.analyze(path)
        self.file = load_study(path)
        self.plans = validate_study(self.file, read_data(self.file).tables).plans
        self.adsl = pd.read_csv(folder / "adsl.csv", index_col="USUBJID")
        self.subjects = cache(self._subjects)

    def rows(self, analysis, quantity="difference"):
        """At the endpoint, by arm."""
        table = self.results.table
        return table.query("analysis == @analysis and quantity == @quantity and visit == 'Week 68'").set_index("arm")

    def of_other_data(self, bds, added="", **keys):
        """The first recipe, with these keys and any added recipe."""
        study = tomllib.loads(FIRST + added)
        study["analysis"][0] |= {"inference": ["rubin"], **keys}
        return rtbmi.analyze(study, bds, self.adsl.reset_index())

    def _subjects(self, analysis):
        """ADSL with the baseline, the endpoint, what imputed it, and its mean and SD over imputations."""
        bds = pd.read_csv(self.folder / "advs.csv", index_col="USUBJID")
        values = {"BASE": bds.query("AVISITN == 0")["AVAL"], "observed": bds.query("AVISITN == 68")["AVAL"]}
        plan = self.plans[analysis]
        result = run_analysis(plan)
        imputed = {"imputed_by": result.imputed_by[:, -1], "completed": result.imputed_mean, "sd": result.imputed_sd}
        return self.adsl.assign(**values).join(pd.DataFrame(imputed, index=plan.trial.subjects))

    def imputed(self, analysis):
        return self.subjects(analysis).query("observed.isna()")


@pytest.fixture(scope="module")
def plan(tmp_path_factory):
    return Plan(write_demo(tmp_path_factory.mktemp("recipes"), "weight").parent)


@pytest.mark.parametrize("recipe", RECIPES)
def test_a_recipe_keeps_its_promise(recipe, plan):
    assert recipe in PROMISES, "Add a check of what its sentence says."
    PROMISES[recipe](plan)


@pytest.mark.parametrize("recipe", list(RECIPES)[1:])
def test_a_recipe_needs_only_the_first(recipe, plan):
    assert tomllib.loads(RECIPES[recipe])
    path = plan.folder / "alone.toml"
    path.write_text(f"{FIRST}\n{RECIPES[recipe]}")
    file = load_study(path)
    assert validate_study(file, read_data(file).tables).plans


def test_no_recipe_is_warned_of_and_no_promise_is_left_over(plan):
    assert not [finding for finding in plan.results.findings if finding.severity != "note"]
    assert set(PROMISES) == set(RECIPES)


def effects(fit):
    return fit.params[[f"C(TRT01P, Treatment('Placebo'))[T.{dose}]" for dose in DOSES]].to_numpy()


def assert_is_the_ancova(rows, subjects, response="I(completed - BASE)"):
    """An estimate is linear in the response, so its mean over imputations is the estimate from their mean."""
    assert rows["estimate"][DOSES].to_numpy() == pytest.approx(
        effects(smf.ols(f"{response} ~ {TERMS}", subjects).fit())
    )


def assert_imputed_about(subjects, expected, imputations=200):
    """Each subject's mean over imputations is within four Monte Carlo errors."""
    assert len(subjects)
    assert ((subjects["completed"] - expected).abs() < 4 * subjects["sd"] / np.sqrt(imputations)).all()


def assert_imputed_from(subjects, donors):
    assert_imputed_about(subjects, smf.ols("observed ~ BASE + SEX", donors).fit().predict(subjects))


def strategies_by_arm(subjects):
    return subjects.groupby("TRT01P")["imputed_by"].agg(set).to_dict()


@promise("Return to baseline")
def _(plan):
    subjects = plan.subjects("primary")
    seen = subjects.dropna(subset="observed")
    assert (seen["completed"] - seen["observed"]).abs().max() < 1e-9  # off treatment too
    assert set(plan.imputed("primary")["imputed_by"]) == {"rtb"}
    assert set(plan.rows("primary")["inference"]) == {"bootstrap"}
    assert_is_the_ancova(plan.rows("primary"), subjects)
    # Each imputed value is above a return to the mean of all arms by as much as its own arm's mean is.
    above = (subjects.groupby("TRT01P")["BASE"].transform("mean") - subjects["BASE"].mean()) * subjects[
        "observed"
    ].isna()
    pooled = plan.of_other_data(pd.read_csv(plan.folder / "advs.csv"), return_to="pooled").table
    pooled = pooled.query("quantity == 'difference' and visit == 'Week 68'").set_index("arm")
    assert_is_the_ancova(pooled, subjects.assign(completed=subjects["completed"] - above))
    # The effect is taken from the imputed: they end far above where MAR has them, by more at the higher dose.
    gain = (plan.imputed("primary")["completed"] - plan.imputed("tipping")["completed"]).groupby(subjects["TRT01P"])
    assert 0 < gain.mean()["Placebo"] < gain.mean()["Drug 5 mg"] < gain.mean()["Drug 10 mg"]


@promise("By reason")
def _(plan):
    imputed = plan.imputed("by-reason")
    has_failed = imputed["DCTREAS"].isin(["ADVERSE EVENT", "LACK OF EFFICACY"])
    assert set(imputed["imputed_by"][has_failed]) == {"rtb"}
    assert set(imputed["imputed_by"][~has_failed]) == {"mar"}
    assert_is_the_ancova(plan.rows("by-reason"), plan.subjects("by-reason"))


@promise("Jump to reference")
def _(plan):
    assert strategies_by_arm(plan.imputed("jump")) == {"Placebo": {"mar"}, **{dose: {"jr"} for dose in DOSES}}
    assert (plan.plans["jump"].method.drawn, *set(plan.rows("jump")["inference"])) == (500, "rubin")
    assert (plan.rows("jump")["estimate"] > plan.rows("tipping")["estimate"]).all()  # less benefit than under MAR
    assert_is_the_ancova(plan.rows("jump"), plan.subjects("jump"))


@promise("Washout")
def _(plan):
    imputed = plan.imputed("washout")
    assert strategies_by_arm(imputed)["Placebo"] == {"mar"}
    assert_imputed_from(imputed.query("TRT01P != 'Placebo'"), plan.subjects("washout").query("TRT01P == 'Placebo'"))
    assert_is_the_ancova(plan.rows("washout"), plan.subjects("washout"))


@promise("Retrieved dropouts")
def _(plan):
    for _, arm in plan.subjects("retrieved").groupby("TRT01P"):
        retrieved = arm.query("DCTREAS != 'COMPLETED' and observed.notna()")
        assert len(retrieved) >= 10
        assert_imputed_from(arm.query("observed.isna()"), retrieved)
    assert_is_the_ancova(plan.rows("retrieved"), plan.subjects("retrieved"))

    stopped = plan.adsl.query("TRT01P == 'Drug 5 mg' and DCTREAS != 'COMPLETED'").index
    bds = pd.read_csv(plan.folder / "advs.csv")
    all_but_nine = bds.index[(bds["AVISITN"] == 68) & bds["USUBJID"].isin(stopped)][9:]
    with_fewer = plan.of_other_data(bds.drop(all_but_nine), RECIPES["Retrieved dropouts"])
    (shortfall,) = with_fewer.diagnostics["retrieved"].shortfalls
    assert (shortfall.arm, shortfall.retrieved, shortfall.needed) == ("Drug 5 mg", 9, 10)
    assert plan.plans["retrieved"].method.events.fallback == "washout"


def by_visit(plan):
    """The weights of the analysed subjects, with a column for each week from 0."""
    weights = pd.read_csv(plan.folder / "advs.csv").pivot(index="USUBJID", columns="AVISITN", values="AVAL")
    return weights.reindex(plan.plans["primary"].trial.subjects)[[0, 12, 24, 36, 52, 68]]


@promise("LOCF and observed cases")
def _(plan):
    weights = by_visit(plan)
    subjects = plan.adsl.assign(BASE=weights[0], locf=weights.ffill(axis=1)[68], observed=weights[68])
    for analysis in ("locf", "observed"):
        fit, rows = smf.ols(f"I({analysis} - BASE) ~ {TERMS}", subjects).fit(), plan.rows(analysis)
        assert rows["estimate"][DOSES].to_numpy() == pytest.approx(effects(fit))
        assert list(rows["df"]) == [fit.df_resid] * len(DOSES)


@promise("Area under the curve")
def _(plan):
    rows = plan.results.table.query("analysis == 'area' and quantity == 'lsmean' and arm == 'Placebo'")
    *at_visits, mean = rows["estimate"]
    assert mean == pytest.approx(np.trapezoid(at_visits, [12, 24, 36, 52, 68]) / (68 - 12))


@promise("Part of the population, with missing covariates")
def _(plan):
    women = plan.subjects("observed").query("SEX == 'F'")
    fit = smf.ols(f"observed ~ {TERMS.replace('SEX', 'AGE')}", women).fit()
    assert plan.rows("women")["estimate"][DOSES].to_numpy() == pytest.approx(effects(fit))


@promise("Tipping point")
def _(plan):
    subjects, grid = plan.subjects("tipping"), plan.results.tipping.query("analysis == 'tipping'")
    assert set(plan.imputed("tipping")["imputed_by"]) == {"mar"}
    assert grid[["delta_arm", "delta_reference"]].agg(["min", "max"]).to_numpy().tolist() == [[0, -30], [60, 0]]
    delta = subjects["TRT01P"].map({"Drug 5 mg": 60, "Placebo": -30, "Drug 10 mg": 0}) * subjects["observed"].isna()
    shifted = smf.ols(f"I(completed + delta - BASE) ~ {TERMS}", subjects.assign(delta=delta)).fit()
    assert grid.query("delta_arm == 60 and delta_reference == -30")["estimate"].item() == pytest.approx(
        effects(shifted)[0]
    )
    points = plan.results.tipping_points.query("analysis == 'tipping'")
    point = points.query("shifted == 'Drug 5 mg' and other_delta == 0")["delta"].item()
    line = grid.query("delta_reference == 0")
    assert 0 < point < 60
    assert ((line["p_value"] < 0.05) == (line["delta_arm"] < point)).all()


@promise("MMRM with a hypothetical strategy")
def _(plan):
    """The same as an MMRM that knows of no event, on data from which those values were deleted."""
    bds = pd.read_csv(plan.folder / "advs.csv").join(plan.adsl[["TRTEDT", "RESCDT"]], on="USUBJID")
    date, last_dose, rescue = (pd.to_datetime(bds.pop(column)) for column in ("ADT", "TRTEDT", "RESCDT"))
    is_off_treatment, is_rescued = date > last_dose + pd.Timedelta(days=7), date > rescue
    assert (is_rescued & ~is_off_treatment).any()
    mmrm = {"estimator": "mmrm", "inference": ["kenward-roger"], "strategy": "mar", "events": None}
    expected = plan.of_other_data(bds[~is_off_treatment & ~is_rescued], **mmrm).table
    found = plan.results.table.query("analysis == 'hypothetical'")
    assert set(found["inference"]) == {"kenward-roger"}
    assert found[["estimate", "se", "df"]].to_numpy() == pytest.approx(expected[["estimate", "se", "df"]].to_numpy())
    assert plan.plans["hypothetical"].method.mmrm.covariance == ("us", "toeph")


@promise("MMRM after imputation")
def _(plan):
    """With two imputations, the estimates are the means of those that an MMRM gives for the two exported datasets."""
    results = plan.of_other_data(pd.read_csv(plan.folder / "advs.csv"), RECIPES["MMRM after imputation"], imputations=2)
    completed = results.imputed("imputed-mmrm")
    assert "JR" in set(completed["DTYPE"])
    mmrm = {"estimator": "mmrm", "inference": ["satterthwaite"], "strategy": "mar", "events": None}
    datasets = completed.groupby("IMPNUM")[["USUBJID", "PARAMCD", "AVISIT", "AVAL", "BASE"]]
    fits = [plan.of_other_data(bds, **mmrm, mmrm={"by_arm": True}).table["estimate"] for _, bds in datasets]
    found = results.table.query("analysis == 'imputed-mmrm'")
    assert set(found["inference"]) == {"rubin"}
    assert found["estimate"].to_numpy() == pytest.approx(np.mean(fits, axis=0), abs=1e-6)


@promise("Death as the worst outcome")
def _(plan):
    imputed = plan.imputed("composite")
    dead = plan.subjects("composite").dropna(subset="DTHDT")
    assert len(dead)
    assert (dead["completed"] - dead["BASE"]).to_numpy() == pytest.approx(20)
    assert set(imputed.drop(dead.index)["imputed_by"]) == {"rtb"}
    assert_is_the_ancova(plan.rows("composite"), plan.subjects("composite"))


@promise("The estimand in your own words")
def _(plan):
    (worded,) = (analysis for analysis in plan.file.study.analysis if analysis.id == "worded")
    assert all(worded.estimand.model_dump().values())
    pd.testing.assert_frame_equal(*(plan.rows(name).drop(columns="analysis") for name in ("worded", "primary")))


@promise("Percent change")
def _(plan):
    assert set(plan.imputed("percent")["imputed_by"]) == {"rtb"}
    assert_is_the_ancova(plan.rows("percent"), plan.subjects("percent"), "I(100 * (completed - BASE) / BASE)")


@promise("Ratios")
def _(plan):
    """The same as the primary analysis of data that were logged beforehand."""
    labs = pd.read_csv(plan.folder / "adlb.csv")
    logs = plan.of_other_data(labs.assign(AVAL=np.log(labs["AVAL"]), BASE=np.log(labs["BASE"])), parameter="TRIG")
    for ratio, of_logs in (("ratio", "difference"), ("ratio-to-baseline", "lsmean")):
        expected = logs.table[(logs.table["quantity"] == of_logs) & (logs.table["visit"] == "Week 68")]["estimate"]
        assert plan.rows("triglycerides", ratio)["estimate"].to_numpy() == pytest.approx(np.exp(expected.to_numpy()))


@promise("Responders")
def _(plan):
    subjects = plan.subjects("primary")
    responds = (subjects["observed"] <= 0.95 * subjects["BASE"] + 1e-9).astype(int)  # no weight, no response
    shares = responds.groupby(subjects["TRT01P"]).mean()
    differences = plan.rows("responders", "risk-difference")["estimate"]
    assert differences.to_dict() == pytest.approx((shares[DOSES] - shares["Placebo"]).to_dict())
    logistic = smf.logit(f"responds ~ {TERMS}", subjects.assign(responds=responds)).fit(disp=False)
    assert plan.rows("responders", "odds-ratio")["estimate"].to_numpy() == pytest.approx(np.exp(effects(logistic)))


@promise("Stratified responders")
def _(plan):
    rows = plan.rows("stratified", "stratified-risk-difference").query("primary")
    assert rows["p_value"].equals(plan.rows("stratified", "cmh-z").query("primary")["p_value"])
    cells = plan.results.tipping.query("analysis == 'stratified' and primary and quantity != 'difference'")
    at_zero, shifted = cells["estimate"]
    assert shifted < at_zero == pytest.approx(rows.loc["Drug 5 mg", "estimate"])


@promise("Ranks")
def _(plan):
    """With the last value carried forward there is one dataset, in which the dead have the highest ranks."""
    bds = pd.read_csv(plan.folder / "advs.csv")
    table = plan.of_other_data(bds, RECIPES["Ranks"], strategy="locf").table.query("analysis == 'ranks'")
    subjects = plan.subjects("ranks")
    last = bds.sort_values("AVISITN").groupby("USUBJID")["AVAL"].last()
    change = (last - subjects["BASE"]).round(9).mask(subjects["DTHDT"].notna(), 1e6)
    for dose in DOSES:
        found = table.query("arm == @dose").set_index("quantity")["estimate"]
        differences = np.subtract.outer(*(change[subjects["TRT01P"] == arm].to_numpy() for arm in (dose, "Placebo")))
        assert found["hodges-lehmann"] == pytest.approx(np.median(differences))
        assert found["win-probability"] == pytest.approx(np.mean((differences < 0) + (differences == 0) / 2))
    assert plan.plans["ranks"].method.strata == ("SEX",)
    assert plan.rows("ranks", "hodges-lehmann")["p_value"].equals(plan.rows("ranks", "wilcoxon-z")["p_value"])


@promise("Dose response")
def _(plan):
    subjects = plan.subjects("dose-response")
    dose = subjects["TRT01P"].map({"Placebo": 0, "Drug 5 mg": 5, "Drug 10 mg": 10})
    fit = smf.ols("I(completed - BASE) ~ DOSE + SEX + BASE", subjects.assign(DOSE=dose)).fit()
    assert plan.rows("dose-response", "dose-slope")["estimate"].item() == pytest.approx(fit.params["DOSE"])


@promise("Pooled doses")
def _(plan):
    contrast = plan.rows("pooled", "contrast")["estimate"]
    assert contrast.to_dict() == pytest.approx({"Both doses": plan.rows("primary")["estimate"][DOSES].mean()})


@promise("Subgroups")
def _(plan):
    rows = plan.results.subgroups
    assert set(rows["visit"]) == {"Week 68"}
    found = rows.query("quantity == 'difference' and estimate.notna()")[["subgroup", "level", "arm"]]
    levels = [(column, level) for column in ("SEX", "AGEGR1") for level in plan.adsl[column].unique()]
    assert set(found.itertuples(index=False)) == {(*level, dose) for level in levels for dose in DOSES}
    assert list(rows.query("quantity == 'interaction' and 0 < p_value < 1")["subgroup"]) == ["SEX", "AGEGR1"]


@promise("Non-inferiority")
def _(plan):
    row = plan.rows("non-inferiority").loc["Drug 5 mg"]
    under_mar = plan.rows("tipping")["estimate"]
    assert row["estimate"] == pytest.approx(under_mar["Drug 5 mg"] - under_mar["Drug 10 mg"])
    assert row["upper"] == pytest.approx(row["estimate"] + stats.t.ppf(0.975, row["df"]) * row["se"])
    assert row["p_noninferiority"] == pytest.approx(stats.t.cdf((row["estimate"] - 6) / row["se"], row["df"]))
    assert (row["upper"] < 6, row["conclusion"]) == (True, "non-inferior")


@promise("A testing hierarchy")
def _(plan):
    tests = plan.results.testing
    order = [("Drug 10 mg", "Week 68"), ("Drug 5 mg", "Week 68"), ("Drug 10 mg", "Week 24")]
    differences = plan.results.table.query("analysis == 'primary' and quantity == 'difference'")
    p_values = differences.set_index(["arm", "visit"])["p_value"][order]
    assert list(tests["p_value"]) == list(p_values)
    assert list(tests["adjusted_p"]) == list(p_values.cummax())  # none is rejected unless all before it are
    assert set(tests["alpha"]) == {0.05}
