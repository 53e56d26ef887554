"""Reports use these words for the ANCOVA, and for the direct estimator, which is an ANCOVA on the arm alone."""

from rtbmi.methods.contract import Estimator
from rtbmi.methods.estimators.ancova.cross_check import TOLERANCE
from rtbmi.methods.estimators.mean_words import IN_EACH_CELL, describe_means, equal_weights, weights_setting
from rtbmi.methods.wording import Description, FinishedAnalysis, model_terms, response_name


def describe_ancova(estimator: Estimator, finished: FinishedAnalysis) -> Description:
    """Return what the outputs say of an ANCOVA, or of the direct estimator that can stand in its place."""
    analysis, response, terms = finished.analysis, response_name(finished), model_terms(finished)
    if analysis.estimator == "direct":
        share = "share of subjects still observed, times its maximum-likelihood mean"
        under_mar = "under missing at random, with no adjustment between arms."
        return describe_means(
            estimator,
            finished,
            f"Direct likelihood estimator: the arm's {share} {response} {under_mar}",
            subgroup_model=f"analysis by the direct estimator, {IN_EACH_CELL}",
            methods=[("Direct likelihood", [f"An arm's estimate is its {share} response {under_mar}"])],
            settings=[("Model", "Direct likelihood")],
        )

    own_slopes = ", with each arm's own slopes" if analysis.interactions else ""
    model = (
        f"{estimator.title} of {response} on {terms}{own_slopes}; "
        f"LS means are at the overall covariate means{equal_weights(analysis)}."
    )
    sentences, variance = [estimator.method], {}
    if "rubin" in finished.inferences:  # which alone use the ANCOVA's variance
        in_each = "Under Rubin's rules, its variance in each completed dataset is"
        if analysis.interactions:
            model += f" {in_each} that of {estimator.citation}, which allows for the estimated covariate means."
            sentences += ["Where each arm had its own slopes, the variance allows for the estimated covariate means."]
            variance["rubin"] = f", with the variance of {estimator.citation}"
        elif analysis.variance != "model":
            model += f" {in_each} White's robust one ({analysis.variance.upper()})."
            variance["rubin"] = f", with White's robust variance ({analysis.variance.upper()})"
    sentences.append(f"As a check, one completed dataset was refitted with statsmodels, and agreed to {TOLERANCE:.8f}.")
    return describe_means(
        estimator,
        finished,
        model,
        subgroup_model=f"imputation and analysis of covariance, {IN_EACH_CELL}",
        analysed_by=[f"The {response} was analysed by analysis of covariance on {terms}."],
        methods=[(estimator.title, sentences)],
        settings=[("Model", f"ANCOVA on {terms}{own_slopes}"), *weights_setting(analysis)],
        inference_details=variance,
    )
