"""T small trials analysed at once, since one trial's time goes on NumPy's cost per call and not on arithmetic.

The trials lie side by side on the engine's axis of resamples, so its regressions, strategies and inferences serve as
they are. Only the sums over subjects are written again here, because each trial has subjects of its own. `scope` says
which analyses and trials this is for, and `analysis` chains the steps.

Arrays over subjects are (T, n, ...). On the engine's axis, T × R runs through each trial's resamples in turn.
"""
