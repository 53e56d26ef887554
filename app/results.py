"""`analyze` returns `Results`. The report's code is imported only when it is used, so `analyze` does not wait."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rtbmi.methods.contract import observed_model
from rtbmi.methods.graph import complete_block, fit_models
from rtbmi.methods.monitoring.figures import MONITORING_COLUMNS, OVERDUE_COLUMNS, Monitoring
from rtbmi.methods.numerics.batches import one_blas_thread
from rtbmi.methods.numerics.progress import working
from rtbmi.methods.plan import Plan, make_plan
from rtbmi.methods.result import Diagnostics, Result
from rtbmi.methods.scales import as_recorded
from rtbmi.methods.trial import Floats
from rtbmi.progress import showing_progress
from rtbmi.schemas.findings import Finding, InputError, cautions_among, did_you_mean, quoted, raise_errors
from rtbmi.schemas.outputs import registered_outputs
from rtbmi.schemas.spelling import printable
from rtbmi.schemas.study import Analysis, ExportSettings, Study
from rtbmi.sources.adam.prepared import Prepared
from rtbmi.sources.output_checks import check_export
from rtbmi.sources.validate import findings_of_analysis

if TYPE_CHECKING:
    from rtbmi.notebook import Figures, NotebookSummary
    from rtbmi.tlf.results import StudyResults


@dataclass(frozen=True)
class Analysed:
    """This holds what the figures and the imputed data are made from. The mappings are by analysis id."""

    study: Study
    file: str  # the study file's name, for messages
    sources: Sequence[str]  # the datasets' names
    prepared: Mapping[str, Prepared]
    results: Mapping[str, Result]
    monitoring: Monitoring | None = None  # of a blinded study

    def refusal(self, method: str, problem: str, remedy: str) -> InputError:
        return InputError([Finding(self.file, f"Results.{method}", problem, remedy)])


@dataclass(frozen=True, repr=False)
class Results:
    """This holds a study's result tables, shows itself as a short summary, and gives the figures and imputed data."""

    __slots__ = ("__dict__", "__weakref__", "_analysed")  # so that `vars`, like `asdict`, gives the fields alone

    table: pd.DataFrame  # the rows of results.csv
    findings: tuple[Finding, ...]  # warnings and notes
    diagnostics: dict[str, Diagnostics]  # by analysis id
    tipping: pd.DataFrame  # the rows of tipping.csv
    tipping_points: pd.DataFrame  # the rows of tipping-points.csv
    subgroups: pd.DataFrame = field(default_factory=pd.DataFrame)  # the rows of subgroups.csv
    testing: pd.DataFrame = field(default_factory=pd.DataFrame)  # the rows of testing.csv

    @property
    def cautions(self) -> dict[str, tuple[Finding, ...]]:
        """Return, by analysis id, those of `findings` that bear on that analysis's conclusions."""
        analysed = _required(self, "cautions")
        return {
            name: tuple(cautions_among(findings_of_analysis(analysed.file, name, analysed.prepared[name], result)))
            for name, result in analysed.results.items()
        }

    @property
    def monitoring(self) -> pd.DataFrame:
        """Return the rows of a blinded study's monitoring.csv. Any other study has none."""
        figures = _required(self, "monitoring").monitoring
        return figures.files()["monitoring.csv"] if figures else pd.DataFrame(columns=MONITORING_COLUMNS)

    @property
    def overdue(self) -> pd.DataFrame:
        """Return the rows of a blinded study's overdue.csv, which are the subjects to call."""
        figures = _required(self, "overdue").monitoring
        return figures.files()["overdue.csv"] if figures else pd.DataFrame(columns=OVERDUE_COLUMNS)

    def figures(self, name: str | None = None, analysis: str | None = None) -> "Figures":
        """Draw the report's figures: all, or those of one name, such as "trajectory-figure", or about one analysis.

        It is a list that a notebook displays. Each figure has `save(path)`, which writes SVG.
        """
        from rtbmi.notebook import Figures
        from rtbmi.tlf.figures.standalone import standalone
        from rtbmi.tlf.report import make_report

        analysed = _required(self, "figures")
        names = [each for each in registered_outputs() if each.endswith("figure")]
        if name is not None:
            _check_choice(analysed, "figures", "figure", name, names)
        if analysis is not None:
            _check_choice(analysed, "figures", "analysis", analysis, list(analysed.results))
        with showing_progress():
            report = make_report(_gathered(analysed), names if name is None else [name])
        chosen = [output for output in report.outputs if analysis is None or analysis in output.analyses]
        return Figures(standalone(output, report.header) for output in chosen)

    def imputed(self, analysis: str | None = None) -> pd.DataFrame:
        """Return the completed datasets behind an analysis's rows of `table`. An only analysis need not be named.

        They are imputed again, from the same data and random numbers, at each call.
        """
        from rtbmi.tlf.datasets.imputed import adam_bds

        analysed = _required(self, "imputed")
        settings = _imputing_analysis(analysed, analysis)
        # It refuses and warns as a run would that exported the data as Parquet, which adds no limit of its own.
        exporting = {"analysis": (settings,), "output": ExportSettings(imputed=("parquet",))}
        findings = check_export(analysed.file, analysed.study.model_copy(update=exporting), analysed.prepared)
        raise_errors(replace(finding, place="Results.imputed") for finding in findings)
        for finding in findings:
            if finding.severity == "warning":
                warnings.warn(printable(str(finding)), stacklevel=2)

        data = analysed.prepared[settings.id]
        with showing_progress(), one_blas_thread():
            plan = make_plan(data.trial, settings.method)
            blocks = _impute_again(plan, settings.id, analysed.results[settings.id])
            return adam_bds(analysed.study.study.id, data, plan.method, blocks)

    def __repr__(self) -> str:
        return _summary(self).as_text()

    def _repr_html_(self) -> str:
        return _summary(self).as_html()

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_analysed": getattr(self, "_analysed", None)}

    def __setstate__(self, state: dict[str, object]) -> None:
        for name, value in state.items():
            object.__setattr__(self, name, value)  # it is frozen


def _required(results: Results, method: str) -> Analysed:
    analysed: Analysed | None = getattr(results, "_analysed", None)
    if analysed:
        return analysed
    problem = "These results have only their tables, as after dataclasses.replace, and not the trial's data."
    raise InputError([Finding("", f"Results.{method}", problem, "Use those that rtbmi.analyze gave.")])


def _gathered(analysed: Analysed) -> "StudyResults":
    from rtbmi.tlf.results import gather_study, make_section

    study, prepared, results = analysed.study, analysed.prepared, analysed.results
    with_results = study.with_only(results).analysis
    sections = [make_section(study.report, each, prepared[each.id], results[each.id]) for each in with_results]
    return gather_study(study, sections, analysed.sources, None, analysed.monitoring)


def _summary(results: Results) -> "NotebookSummary":
    from rtbmi.notebook import NotebookSummary, summary_of_study

    if analysed := getattr(results, "_analysed", None):
        return summary_of_study(_gathered(analysed), results.findings)
    # Only the study tells an estimate's title, scale and decimals, so without it no estimate is shown.
    tables = {name: value for name, value in vars(results).items() if isinstance(value, pd.DataFrame)}
    sizes = ", ".join(f".{name} {len(table):,}" for name, table in tables.items())
    return NotebookSummary("Results", (), (), [f"Rows: {sizes}."], results.findings)


def _check_choice(analysed: Analysed, method: str, kind: str, given: str, choices: Sequence[str]) -> None:
    if given not in choices:
        hint = did_you_mean(str(given), choices)
        raise analysed.refusal(method, f"There is no {kind} {quoted([given])}.", f"{hint}Use one of {quoted(choices)}.")


def _imputing_analysis(analysed: Analysed, name: str | None) -> Analysis:
    study = analysed.study
    by_id = {analysis.id: analysis for analysis in study.analysis}
    if name is None and len(by_id) > 1:
        raise analysed.refusal("imputed", "The study has several analyses.", f"Name one of {quoted(by_id)}.")
    name = study.analysis[0].id if name is None else name
    _check_choice(analysed, "imputed", "analysis", name, list(by_id))
    if name not in analysed.results:
        raise analysed.refusal(
            "imputed", f'Analysis "{name}" was not run on these dummy arms.', "See .findings for why."
        )
    if model := observed_model(by_id[name]):
        others = [analysis.id for analysis in study.analysis if not observed_model(analysis)]
        remedy = f"Name one of {quoted(others)}." if others else "Add an analysis that imputes."
        raise analysed.refusal("imputed", f'Analysis "{name}" is {model.with_article}, which imputes nothing.', remedy)
    return by_id[name]


def _impute_again(plan: Plan, name: str, result: Result) -> list[list[Floats]]:
    """Return the completed blocks, if they are the result's. A pickle may be opened under other versions."""
    fits, blocks = fit_models(plan), []
    with working(f"{name}, imputations", len(plan.imputation_blocks)) as work:
        for block in plan.imputation_blocks:
            blocks.append(complete_block(plan, fits, block))
            work.advance(1)
    endpoints = np.hstack([plan.completed_data(block).endpoints().squeeze(axis=1) for block in blocks])  # (n, M)
    differences = as_recorded(endpoints, plan.method).mean(axis=1) - result.imputed_mean
    # A subject whom the analysis leaves out has NaN on both sides.
    if np.nanmax(np.abs(differences)) > 1e-6 * np.nanmax(np.abs(result.imputed_mean)):
        raise RuntimeError(
            "Imputing again gives other values than these results rest on, as it may if they were made with other "
            "versions of rtbmi or NumPy. Run rtbmi.analyze again."
        )
    return blocks
