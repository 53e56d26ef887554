"""How much of the first page some text takes. The sizes are those of report.css, in points."""

from collections.abc import Sequence

from rtbmi.tlf.model import Answer, Paper
from rtbmi.tlf.render.fonts import SIZE, wrap

MARGINS_AND_TITLE = 72 * 2.2 + 21
QUESTION_WIDTH, PADDING, BETWEEN_PARAGRAPHS = 100, 6.5, 2
SEE_ALSO = " See Table 14.2.1.1,"  # as wide as a link may be


def fits_on_a_page(answers: Sequence[Answer], paper: Paper) -> bool:
    return sum(_height(answer, paper) for answer in answers) <= 72 * paper.height - MARGINS_AND_TITLE


def _height(answer: Answer, paper: Paper) -> float:
    size, line_height = (12, 14) if answer.is_narrative else (10, 12)
    width = (paper.text_width - QUESTION_WIDTH) * SIZE / size  # `wrap` measures in the tables' size
    *paragraphs, last = answer.paragraphs
    texts = [*paragraphs, last + SEE_ALSO * len(answer.see)]
    lines = sum(1 + wrap(text, width).count("\n") for text in texts) + answer.is_the_run
    return PADDING + line_height * lines + BETWEEN_PARAGRAPHS * (len(paragraphs) + answer.is_the_run)
