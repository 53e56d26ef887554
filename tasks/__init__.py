"""One thin, cached, retryable Prefect task per step."""
