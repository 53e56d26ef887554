"""The table of the Monte Carlo error that a finite number of imputations leaves in each estimate."""

from collections.abc import Iterator

from rtbmi.methods.wording import fixed, response_name
from rtbmi.tlf.model import Column, Group, Output, TextTable, text_column
from rtbmi.tlf.results import Section


def monte_carlo_table(section: Section) -> Iterator[Output]:
    if not (section.in_full and section.has_drawn_endpoints):
        return
    places = section.response_places
    with_rubin = "rubin" in section.analysis.inference
    inference = "rubin" if with_rubin else section.primary_inference
    scale = ", on the log scale" if section.analysis.on_logs else ""
    headings = {
        "lsmean": f"LS mean {response_name(section)} from baseline",
        "difference": f"Difference from {section.reference}{scale}",
        "contrast": f"Contrast{scale}",
    }
    rows_by_heading: dict[str, list[list[str]]] = {}
    for (quantity, arm), result in section.result_rows(inference=inference).items():
        if quantity not in headings:
            continue
        percent_of_se = 100 * result.mc_error / result.se
        row = [
            arm,
            fixed(result.estimate, places),
            fixed(result.se, places + 1),
            fixed(result.mc_error, places + 2),
            fixed(percent_of_se, 1),
        ]
        if with_rubin:
            row += [fixed(result.fmi, 3), fixed(result.df, 1)]
        rows_by_heading.setdefault(headings[quantity], []).append(row)

    title = "Monte Carlo Error"
    heads = ["Estimate", "SE", "Monte Carlo\nerror", "Monte Carlo error\nas % of SE"]
    notes = [
        f"Monte Carlo error: the SD that the estimate would have over seeds, with {section.analysis.imputations} "
        "imputations. Four times as many imputations halve it. SE = standard error."
    ]
    if with_rubin:
        title += " and Missing Information"
        heads += ["Fraction of missing\ninformation", "Degrees of\nfreedom"]
        notes.append("The SE, the fraction of missing information and the degrees of freedom follow Rubin's rules.")
    groups = [Group(heading, rows) for heading, rows in rows_by_heading.items()]
    yield Output(f"{title} at {section.endpoint}", TextTable([text_column(), *map(Column, heads)], groups), notes)
