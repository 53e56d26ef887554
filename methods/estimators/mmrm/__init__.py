"""The mixed model for repeated measures (MMRM), which imputes nothing.

Subject i's responses are normal, with mean Xᵢβ and the rows and columns of one Σ(θ) for the visits that were observed.
Wᵢ is the inverse of that covariance, with zeros at the other visits, and Φ = (X'WX)⁻¹. Start at `analysis`.

In the shapes of arrays, "patterns" counts the patterns of observed visits, m the columns of a subject's terms, p the
coefficients β, and q the covariance's parameters θ.
"""

from rtbmi.methods.contract import Estimator, ObservedModel
from rtbmi.methods.estimators.mmrm.analysis import analyse_mmrm
from rtbmi.methods.estimators.mmrm.checks import NOT_FOR_MMRM, check_mmrm, check_mmrm_settings
from rtbmi.methods.estimators.mmrm.settings import MmrmKeys, is_mmrm, mmrm_of
from rtbmi.methods.estimators.mmrm.words import describe_mmrm
from rtbmi.methods.means import OF_MEANS, mean_quantities

OF_IMPUTATION = ("strategy", "ancillary", "imputations", "resamples", "seed", "model", "interval", "strata")

MMRM = Estimator(
    name="means",
    settings=MmrmKeys,
    measures=OF_MEANS,
    fit=None,
    title="Mixed model for repeated measures (MMRM)",
    method=(
        "The observed responses were fitted by restricted maximum likelihood (REML), with one covariance for all arms."
    ),
    citation="Kenward and Roger (1997)",
    gives_means=True,
    is_used=is_mmrm,
    observed=ObservedModel(
        abbreviation="MMRM",
        with_article="an MMRM",
        short_name="mixed model",
        full_name="mixed model for repeated measures",
        inferences=("satterthwaite", "kenward-roger", "sandwich"),
        unused_keys=(*NOT_FOR_MMRM, *OF_IMPUTATION),
        terms_by_visit=lambda method: mmrm_of(method).by_visit,
        fit=analyse_mmrm,
    ),
    quantities=mean_quantities,
    is_linear=lambda method: True,
    check_settings=check_mmrm_settings,
    check_data=check_mmrm,
    describe=describe_mmrm,
)
