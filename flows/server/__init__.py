"""This package provides the Prefect server that a flow talks to. Start at `prefect_server` in `connection.py`."""
