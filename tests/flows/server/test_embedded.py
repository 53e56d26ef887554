"""The Prefect server that rtbmi starts for itself."""

import httpx


def test_the_embedded_server_needs_its_password(server):
    assert httpx.post(f"{server['PREFECT_API_URL']}/flow_runs/filter").status_code == 401
