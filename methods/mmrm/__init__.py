"""The mixed model for repeated measures (MMRM), which imputes nothing."""
