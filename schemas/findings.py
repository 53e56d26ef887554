"""What validation tells the user."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Literal


@dataclass(frozen=True)
class Finding:
    """One thing that is wrong or worth knowing. Only an error stops a run."""

    file: str
    place: str  # a row, subject, column or study-file key
    problem: str  # quotes the value
    remedy: str
    severity: Literal["error", "warning", "note"] = "error"
    caution: str = ""  # a few words for a warning that bears on a conclusion. They are shown beside that conclusion

    def __str__(self) -> str:
        where = ", ".join(part for part in (self.file, self.place) if part)
        return f"{where}: {self.problem} {self.remedy}".strip()


class InputError(ValueError):
    """The study file or the data cannot be analysed. `findings` holds every reason."""

    def __init__(self, findings: Iterable[Finding], message: str | None = None) -> None:
        self.findings = tuple(dict.fromkeys(findings))
        super().__init__(message or "\n".join(map(str, self.findings)))

    def __reduce__(self) -> tuple[type["InputError"], tuple[tuple[Finding, ...], str]]:
        return type(self), (self.findings, str(self))

    def without_data(self) -> "InputError":
        """The same findings under a message that quotes none, for Prefect, which sends messages to its server."""
        return InputError(self.findings, f"Bad input: {len(self.findings)} findings. `rtbmi check` lists them.")


def refusal(place: str, problem: str, remedy: str) -> Finding:
    """An error in an analysis's settings or models. `in_analysis` adds the file and the analysis."""
    return Finding("", place, problem, remedy)


def warning(place: str, problem: str, remedy: str) -> Finding:
    """Likewise, but it stops nothing."""
    return Finding("", place, problem, remedy, "warning")


def caution(headline: str, place: str, problem: str, remedy: str) -> Finding:
    """A warning that bears on a conclusion. The `headline` quotes no data, since Prefect's server may be sent it."""
    return Finding("", place, problem, remedy, "warning", headline)


def cautions_among(findings: Iterable[Finding]) -> list[Finding]:
    return list(dict.fromkeys(finding for finding in findings if finding.caution))


def headlines(findings: Iterable[Finding]) -> str:
    """The cautions among these findings in a few words each, such as "interim data; fallback strategy"."""
    return "; ".join(dict.fromkeys(finding.caution for finding in findings if finding.caution))


def note(place: str, problem: str, remedy: str = "") -> Finding:
    return Finding("", place, problem, remedy, "note")


def in_analysis(finding: Finding, file: str, analysis: str) -> Finding:
    """A finding that names no file is about the analysis as the study file sets it out."""
    if finding.file:
        return finding
    return replace(finding, file=file, place=f'analysis "{analysis}", {finding.place}'.removesuffix(", "))


def raise_errors(findings: Iterable[Finding]) -> None:
    errors = [finding for finding in findings if finding.severity == "error"]
    if errors:
        raise InputError(errors)


def nearest(word: str, choices: Iterable[str], count: int = 1) -> list[str]:
    """The choices that `word` may be a misspelling of, best first."""
    by_folded = {choice.casefold(): choice for choice in choices}
    return [by_folded[match] for match in get_close_matches(word.casefold(), by_folded, count, 0.5)]


def quoted(values: Iterable[object], most: int = 30) -> str:
    """Values as a list for a message."""
    items = [f'"{value}"' for value in values]
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest
