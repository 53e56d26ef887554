"""What validation found, and the account of every row and subject."""

from collections.abc import Sequence
from dataclasses import replace

from rtbmi.schemas.findings import Finding
from rtbmi.tlf.model import Column, Group, Output, Section, Table, stub, visit_name


def accounting(groups: Sequence[Sequence[Section]], bds: str) -> Output:
    """`groups` holds the analyses that use the same data."""
    parts = []
    for sections in groups:
        data = sections[0].data
        rows = [["Read", bds, str(data.rows_read), ""]]
        for item in data.set_aside:
            counts = [str(item.count), ""] if item.unit == "rows" else ["", str(item.count)]
            rows.append([f"Set aside: {item.reason[0].lower()}{item.reason[1:]}", item.file, *counts])
        rows.append(["Analysed", bds, str(data.rows_used), str(len(data.trial.subjects))])
        parts.append(Group(analyses_named(sections), rows))
    notes = ["Each row is counted once, under the first reason that applies. Baselines come from any of the rows."]
    table = Table([stub(), stub("Dataset"), Column("Rows"), Column("Subjects")], parts)
    return Output("accounting", "Rows and Subjects Read, Set Aside and Analysed", table, notes)


def findings(groups: Sequence[Sequence[Section]]) -> Output:
    parts = []
    for sections in groups:
        rows = [
            _row(finding)
            for finding in dict.fromkeys(finding for section in sections for finding in section.data.findings)
        ]
        unseen: dict[tuple[str, str], dict[str, list[str]]] = {}
        for u in dict.fromkeys(u for section in sections for u in section.result.diagnostics.unseen_levels):
            unseen.setdefault((u.arm, u.factor), {}).setdefault(u.level, []).append(visit_name(u.visit))
        for (arm, factor), levels in unseen.items():
            listed = "; ".join(f'"{level}" at {", ".join(visits)}' for level, visits in levels.items())
            text = f"No observed value for {listed}. Imputation gave such a level the average effect of the others."
            rows.append(["Note", "", f'arm "{arm}", factor {factor}', text])
        parts.append(Group(analyses_named(sections), rows or [["None", "", "", "All checks passed."]]))
    notes = ["An error stops the analysis, so only warnings and notes can appear here."]
    table = Table([stub("Severity"), stub("Dataset"), stub("Place"), stub("Finding")], parts)
    return Output("findings", "Validation Findings", table, notes)


def with_pdf_findings(outputs: Sequence[Output], found: Sequence[Finding]) -> list[Output]:
    """The PDF's own findings end the table of findings, or make one in a report that has none."""
    group = Group("This PDF", [_row(finding) for finding in found])
    for position, output in enumerate(outputs):
        if output.name == "findings" and isinstance(output.body, Table):
            longer = replace(output, body=replace(output.body, groups=[*output.body.groups, group]))
            return [*outputs[:position], longer, *outputs[position + 1 :]]
    table = Table([stub("Severity"), stub("File"), stub("Place"), stub("Finding")], [group])
    number, last = str(1 + sum(output.kind == "Table" for output in outputs)), outputs[-1]
    added = Output("findings", "Findings", table, number=number, population=last.population, source=last.source)
    return [*outputs, added]


def _row(finding: Finding) -> list[str]:
    return [finding.severity.capitalize(), finding.file, finding.place, f"{finding.problem} {finding.remedy}".strip()]


def analyses_named(sections: Sequence[Section]) -> str:
    return f"Analys{'e' if len(sections) > 1 else 'i'}s {', '.join(section.analysis.id for section in sections)}"
