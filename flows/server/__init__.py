"""The Prefect server that a flow talks to, and Prefect's own settings."""
