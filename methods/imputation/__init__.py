"""The imputation model under missing at random: its fit, its posterior draws, and missing values given those."""
