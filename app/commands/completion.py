"""Shell completion is Typer's, but for its way of installing in PowerShell."""

from contextlib import suppress

import shellingham  # type: ignore[import-untyped]  # which Typer asks the same question

from rtbmi.schemas.findings import Finding, InputError


def refuse_in_powershell() -> None:
    """There Typer would let any script run from then on, and not say so."""
    with suppress(shellingham.ShellDetectionFailure):
        shell, _ = shellingham.detect_shell()
        if shell in ("powershell", "pwsh"):
            problem = "In PowerShell this would set the execution policy to Unrestricted."
            remedy = "Use `rtbmi --show-completion | Add-Content $PROFILE` instead."
            raise InputError([Finding("--install-completion", "", problem, remedy)])
