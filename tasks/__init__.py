"""Each step of a flow is a thin, cached, retryable Prefect task. Start at `Step` in `step.py`."""
