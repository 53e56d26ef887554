"""The plan lists the source of each method that its text names. docs/specification.md has the same citations."""

import re

from rtbmi.methods.contract import estimators_of
from rtbmi.schemas.study import Study

JASA = "Journal of the American Statistical Association"

# On the left is a pattern for the ways in which the text names a source.
SOURCES = {
    "Barnard–Rubin": (
        "Barnard and Rubin (1999). Small-sample degrees of freedom with multiple imputation. Biometrika."
    ),
    "intersection–union": "Berger (1982). Multiparameter hypothesis testing and acceptance sampling. Technometrics.",
    "Bretz, Maurer": (
        "Bretz, Maurer, Brannath and Posch (2009). A graphical approach to sequentially rejective multiple test "
        "procedures. Statistics in Medicine."
    ),
    "Brunner and Munzel": (
        "Brunner and Munzel (2000). The nonparametric Behrens–Fisher problem: asymptotic theory and a small-sample "
        "approximation. Biometrical Journal."
    ),
    "Carpenter, Roger and Kenward": (
        "Carpenter, Roger and Kenward (2013). Analysis of longitudinal trials with protocol deviation: a framework for "
        "relevant, accessible assumptions, and inference via multiple imputation. Journal of Biopharmaceutical "
        "Statistics."
    ),
    "Firth's": "Firth (1993). Bias reduction of maximum likelihood estimates. Biometrika.",
    "Gart and Nam": (
        "Gart and Nam (1988). Approximate interval estimation of the ratio of binomial parameters: a review and "
        "corrections for skewness. Biometrics."
    ),
    "Heinze and Schemper": (
        "Heinze and Schemper (2002). A solution to the problem of separation in logistic regression. Statistics in "
        "Medicine."
    ),
    "Hochberg's": "Hochberg (1988). A sharper Bonferroni procedure for multiple tests of significance. Biometrika.",
    "Holm's": (
        "Holm (1979). A simple sequentially rejective multiple test procedure. Scandinavian Journal of Statistics."
    ),
    "Hodges–Lehmann": (
        "Hodges and Lehmann (1963). Estimates of location based on rank tests. Annals of Mathematical Statistics."
    ),
    r"ICH E9\(R1\)": "ICH E9(R1). Addendum on estimands and sensitivity analysis in clinical trials.",
    "Kenward(–| and )Roger": (
        "Kenward and Roger (1997). Small sample inference for fixed effects from restricted maximum likelihood. "
        "Biometrics."
    ),
    "Li, Raghunathan": (
        "Li, Raghunathan and Rubin (1991). Large-sample significance levels from multiply imputed data using "
        f"moment-based statistics and an F reference distribution. {JASA}."
    ),
    "Mantel–Haenszel": (
        "Mantel and Haenszel (1959). Statistical aspects of the analysis of data from retrospective studies of "
        "disease. Journal of the National Cancer Institute."
    ),
    "Miettinen and Nurminen": (
        "Miettinen and Nurminen (1985). Comparative analysis of two rates. Statistics in Medicine."
    ),
    "Qu and Dai": (
        "Qu and Dai. Return-to-baseline multiple imputation for missing values in clinical trials. arXiv:2111.09423."
    ),
    "Rubin's rules": "Rubin (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.",
    "Sato's": "Sato (1989). On the variance estimator of the Mantel–Haenszel risk difference. Biometrics.",
    "Satterthwaite": (
        "Satterthwaite (1946). An approximate distribution of estimates of variance components. Biometrics Bulletin."
    ),
    "Schafer 1997": "Schafer (1997). Analysis of Incomplete Multivariate Data. Chapman and Hall.",
    "van Elteren": (
        "van Elteren (1960). On the combination of independent two-sample tests of Wilcoxon. Bulletin of the "
        "International Statistical Institute."
    ),
    "White and Thompson": (
        "White and Thompson (2005). Adjusting for partially missing baseline measurements in randomized trials. "
        "Statistics in Medicine."
    ),
    "Wilson's interval": (
        f"Wilson (1927). Probable inference, the law of succession, and statistical inference. {JASA}."
    ),
    "Ye, Bannick": (
        "Ye, Bannick, Yi and Shao (2023). Robust variance estimation for covariate-adjusted unconditional treatment "
        "effect in randomized clinical trials with binary outcomes. Statistical Theory and Related Fields."
    ),
    "Ye, Shao": (
        "Ye, Shao, Yi and Zhao (2023). Toward better practice of covariate adjustment in analyzing randomized clinical "
        f"trials. {JASA}."
    ),
}


def references(text: str, study: Study) -> list[str]:
    """Return the citations for a text, in alphabetical order. A user's estimator has only the one that it declares."""
    cited = {citation for pattern, citation in SOURCES.items() if re.search(pattern, text)}
    for estimator in {estimator for analysis in study.analysis for estimator in estimators_of(analysis)}:
        authors = re.split(r",? \(?\d{4}", estimator.citation)[0]
        is_known = any(citation.startswith(f"{authors} (") for citation in SOURCES.values())
        if estimator.citation and not is_known:
            cited.add(f"{estimator.citation.removesuffix('.')}. [Complete this citation, for the {estimator.name}.]")
    return sorted(cited, key=str.casefold)
