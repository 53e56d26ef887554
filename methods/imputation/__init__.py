"""The imputation model is fitted under missing at random, and missing values are drawn from it.

Read `regression`, `missing_values`, `em` and `draws` in that order. `gap_sums` and `resample_fits` then make many fits
with gaps at once. See docs/specification.md, "The imputation model".
"""
