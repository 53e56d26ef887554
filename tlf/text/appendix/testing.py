"""The sentences on a study's testing procedure."""

from collections.abc import Iterator

from rtbmi.methods.multiplicity.hypotheses import analysis_of
from rtbmi.methods.wording import join_with_and
from rtbmi.schemas.study import Study, Testing

PROCEDURES = {
    "sequence": "a fixed sequence: each was tested at the full α in the order listed, until one was not rejected",
    "holm": "Holm's step-down procedure",
    "hochberg": "Hochberg's step-up procedure, which assumes that the tests are independent or positively dependent",
    "graph": (
        "the graphical procedure of Bretz, Maurer, Brannath and Posch (2009): each began with its weight's share "
        "of α, and passed that on if it was rejected"
    ),
}


def procedure_sentences(testing: Testing, study: Study) -> Iterator[str]:
    names = join_with_and([f'"{hypothesis.name}"' for hypothesis in testing.hypotheses])
    noun = "hypotheses" if len(testing.hypotheses) > 1 else "hypothesis"
    yield (
        f"The {noun} {names} had a two-sided familywise α of {testing.alpha:g}, under {PROCEDURES[testing.procedure]}."
    )
    yield "Each p-value is that of its analysis's primary inference."
    if any(hypothesis.test == "non-inferiority" for hypothesis in testing.hypotheses):
        yield "A one-sided p-value for non-inferiority was doubled, to match the others."
    analyses = {analysis.id: analysis for analysis in study.analysis}
    tested = dict.fromkeys(analysis_of(hypothesis, analyses) for hypothesis in testing.hypotheses)
    undirected = [name for name in tested if not analyses[name].better]
    if len(undirected) < len(tested):
        where = "Where an analysis has a direction of benefit, a" if undirected else "A"
        yield f"{where} result in the wrong direction was never rejected, and passed on no α."
    if undirected:
        yield f"In {join_with_and(undirected)}, a result in either direction could be rejected."
    yield "No confidence interval is adjusted, and no other p-value."
