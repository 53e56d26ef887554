"""The report of a simulated design sets the design out, and then gives its operating characteristics."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import pandas as pd

from rtbmi.methods.wording import fixed
from rtbmi.schemas.design import Design
from rtbmi.tlf.datasets.csv_files import csv_bytes
from rtbmi.tlf.model import PAPERS, Column, Group, Output, Report, TextTable, text_column
from rtbmi.tlf.numbering import number_the_rest
from rtbmi.tlf.render.pdf import render_pdf
from rtbmi.tlf.simulation.characteristics import characteristics_tables, power_output
from rtbmi.tlf.text.headings import page_header, source_line


def simulation_pdf(header: str, outputs: Sequence[Output], trials: int, source: str) -> bytes:
    population = f"{trials:,} simulated trials"
    outputs = [replace(output, population=population, source=source_line(source)) for output in outputs]
    return render_pdf(Report(header, PAPERS["letter"], number_the_rest(outputs)), {})


ON_LOGS = "Values are log-normal: means, SDs, shifts and the last value are those of their natural logs."


def design_deliverables(design: Design, table: pd.DataFrame, power: pd.DataFrame | None = None) -> dict[str, bytes]:
    simulation = design.simulation
    header = page_header(f"Design {simulation.id}", simulation.title)
    files = {"simulation.csv": csv_bytes(table)}
    outputs = [_design_table(design, table), *_other_events_table(design), *_subgroups_table(design)]
    if design.testing and power is not None:
        files["power.csv"] = csv_bytes(power)
        outputs.append(power_output(design, design.testing, power))
    outputs += characteristics_tables(design, table)
    pdf = simulation_pdf(header, outputs, simulation.replicates, f"design.toml, seed {simulation.seed}")
    return {**files, "report.pdf": pdf}


def _design_table(design: Design, table: pd.DataFrame) -> Output:
    with_missing = table.dropna(subset="missing")
    share_missing = with_missing.groupby("arm")["missing"].first()
    rows = []
    for arm in design.arm:
        sds = arm.covariance_matrix.diagonal() ** 0.5
        correlation = "as given" if arm.correlation is None else f"{arm.correlation:g}"
        alphas = f"{arm.dropout.alpha0:g}, {arm.dropout.alpha1:g}"
        missing = fixed(100 * share_missing.get(arm.name, float("nan")), 1)
        rows.append([arm.name, str(arm.size), _number_list(arm.means), _number_list(sds), correlation, alphas, missing])
    of_the_model = map(text_column, ["Means, baseline first", "SDs", "Correlation", "α0, α1"])
    columns = [text_column("Arm"), Column("N"), *of_the_model, Column("Missing at the\nendpoint, %")]
    notes = ["A subject stays for the next visit with probability 1 / (1 + exp(α0 + α1 × last value))."]
    for arm in design.arm:
        if arm.dropout.retrieved:
            means = f", with means of {_number_list(arm.dropout.means)}" if arm.dropout.means else ""
            notes.append(f"{arm.name}: {100 * arm.dropout.retrieved:g}% of those who leave still attend{means}.")
    if design.simulation.visits:
        notes.append(f"Visits: {', '.join(design.simulation.visits)}.")
    if len(with_missing) and any(kind.after == "discard" for each in design.analysis for kind in each.event_kinds):
        notes.append(f"Missing is as the analysis {with_missing['analysis'].iloc[0]} sees it, after any discarding.")
    return Output("The Design", TextTable(columns, [Group("", rows)]), notes + _scale_note(design))


def _scale_note(design: Design) -> list[str]:
    return [ON_LOGS] if design.simulation.scale == "log" else []


def _number_list(values: Iterable[float]) -> str:
    return ", ".join(f"{value:.4g}" for value in values)


def _other_events_table(design: Design) -> Iterator[Output]:
    by_kind: dict[str, list[list[str]]] = {}
    for arm in design.arm:
        for name, kind in arm.events.items():
            numbers = (kind.alpha0, kind.alpha1, 100 * kind.retrieved, kind.shift)
            by_kind.setdefault(name, []).append([arm.name, *(f"{number:g}" for number in numbers)])
    if by_kind:
        columns = [text_column(), *map(Column, ["α0", "α1", "Still attend, %", "Shift of later values"])]
        notes = [
            "Before each visit, the event comes with probability 1 − 1 / (1 + exp(α0 + α1 × last value on treatment)). "
            "None is seen in a subject who no longer attends.",
            *_scale_note(design),
        ]
        yield Output("Events Other Than Dropout", TextTable(columns, [Group(*kind) for kind in by_kind.items()]), notes)


def _subgroups_table(design: Design) -> Iterator[Output]:
    groups = []
    for column in design.subgroup:
        total, rows = sum(column.shares.values()), []
        for level, share in column.shares.items():
            shift, effect = column.shift.get(level, 0), column.effect.get(level, 1)
            rows.append([level, fixed(100 * share / total, 1), f"{shift:g}", f"{effect:g}"])
        groups.append(Group(column.name, rows))
    if groups:
        columns = [text_column(), *map(Column, ["Share, %", "Shift", "Effect"])]
        notes = [
            "The shift is added to the baseline and to every value. The effect multiplies each arm's difference from "
            f"{design.simulation.reference}. Columns are independent of each other and of the arm.",
            *_scale_note(design),
        ]
        yield Output("The Subgroup Columns", TextTable(columns, groups), notes)
