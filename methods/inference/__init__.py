"""Estimates get intervals and conclusions, by Rubin's rules or by resampling. Start at `infer` in `inferences`."""
