"""The statistics are pure functions on arrays, which know no files and no Prefect.

Start at `graph`, which chains the steps of an analysis: draws, `impute`, `analyse` and `pool`.

Comments give the shapes of arrays in these letters:

    n  subjects           K  visits after baseline      R  resamples; 1 for the trial itself
    A  arms               V  the imputation model's     M  imputations; 1 for a conditional mean
    p  design columns        columns: K × parameters    Q  quantities estimated
    q  p + V                                            C  the ANCOVA's contrasts at one visit
"""
