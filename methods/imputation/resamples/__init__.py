"""The maximum-likelihood fit of a model with gaps, in many resamples at once: EM's step, and how it is iterated."""
