"""Which results each of the report's outputs shows."""

from collections import Counter
from collections.abc import Collection, Sequence

from rtbmi.tlf.ars.blocks import RESULTS, SUBGROUPS, TESTING, TIPPING_GRID, TIPPING_POINTS, Block
from rtbmi.tlf.model import Output
from rtbmi.tlf.results.estimates import MEANS, RATIOS, SE_IS_OF_THE_LOG, headline_quantities
from rtbmi.tlf.results.section import Section
from rtbmi.tlf.results.tipping import tipping_grid
from rtbmi.tlf.text.estimates import contrasts_note

TIPPING_OUTPUTS = ("tipping", "tipping-figure")


def blocks_shown(outputs: Sequence[Output], blocks: Sequence[Block]) -> list[list[Block]]:
    """For each output. One that shows no result, such as a table of missing data, has none."""
    earlier = Counter[tuple[str, tuple[str, ...]]]()  # outputs with the same name, about the same analyses
    shown = []
    for output in outputs:
        about = [block for block in blocks if block.section.analysis.id in output.analyses]
        if output.name in TIPPING_OUTPUTS:
            position = earlier[output.name, output.analyses]
            shown.append([block for block in about if _is_of_grid(block, position)])
        else:
            shown.append([block for block in about if _shows(output, block)])
        earlier[output.name, output.analyses] += 1
    return shown


def _is_of_grid(block: Block, position: int) -> bool:
    """The report has an analysis's grids in the order of its arms and contrasts."""
    if block.file not in (TIPPING_GRID, TIPPING_POINTS) or not block.has_primary_inference:
        return False
    arms = [arm for arm in block.section.arms_and_contrasts if tipping_grid(block.section, arm)]
    return bool(block.first.arm == arms[position])


def _shows(output: Output, block: Block) -> bool:
    headline, quantity = headline_quantities(block.section), block.quantity
    of_results = block.file == RESULTS
    of_primary_results = of_results and block.has_primary_inference
    of_subgroups = block.file == SUBGROUPS and block.has_primary_inference
    match output.name:
        case "testing":
            return block.file == TESTING
        case "summary" | "forest-figure":
            return of_primary_results and _is_summarised(block)
        case "responder":
            return of_results and block.rule is not None
        case "primary":
            return of_results and quantity in (*MEANS, *RATIOS) and block.when != "earlier visits"
        case "visits":
            return of_primary_results and quantity in headline
        case "change-figure":
            return of_primary_results and quantity == headline.of_arm and block.when != "averages"
        case "subgroups":
            return of_subgroups and quantity in (*headline, "interaction")
        case "subgroup-figure":
            is_overall = of_primary_results and block.when == "endpoint"
            drawn = headline.of_contrast if _is_of_a_contrast(output, block.section) else headline.against_reference
            return (of_subgroups or is_overall) and quantity in (drawn, "interaction")
        case "monte-carlo":
            is_at_endpoint = of_results and quantity in MEANS and block.when == "endpoint"
            return is_at_endpoint and block.first.inference == _inference_of_monte_carlo(block.section)
    return False


def _is_of_a_contrast(figure: Output, section: Section) -> bool:
    """Its footnotes then give the weights. Its title may be the sponsor's own."""
    return any(contrasts_note(section, [name]) in " ".join(figure.footnotes) for name in section.analysis.contrasts)


def _is_summarised(block: Block) -> bool:
    rows = (comparison.row for comparison in block.comparisons)
    own = (block.quantity, block.first.visit, str(block.first.responder))
    return any((row.quantity, row.visit, str(row.responder)) == own for row in rows)


def _inference_of_monte_carlo(section: Section) -> str:
    return "rubin" if "rubin" in section.analysis.inference else section.primary_inference


def printed_columns(block: Block, outputs: Collection[str]) -> list[str]:
    """Those that the analysis's own tables print, given the names of the outputs that show the block."""
    quantity = block.quantity
    if not {"primary", "visits", "responder", "subgroups"}.intersection(outputs):
        return []
    if quantity == "interaction":
        return ["p_value"]
    columns = ["estimate"] if quantity in SE_IS_OF_THE_LOG else ["estimate", "se"]
    if block.section.analysis.on_logs and quantity in MEANS:
        return columns
    if isinstance(block.first.reference, str) or block.first.arm in block.section.analysis.contrasts:
        return [*columns, "lower", "upper", "p_value"]
    return [*columns, "lower", "upper"] if block.file == RESULTS and not block.rule else columns
