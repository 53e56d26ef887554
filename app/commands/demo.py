"""`rtbmi demo` writes a simulated trial and its study file to a folder."""

from importlib.resources import files
from pathlib import Path

from rtbmi.audit.interrupts import uninterrupted
from rtbmi.demos import diabetes, weight
from rtbmi.schemas.findings import Finding, raise_errors

TRIALS = {"diabetes": diabetes.simulate_trial, "weight": weight.simulate_trial}


def write_demo(folder: Path, trial: str = "diabetes") -> Path:
    """Write the trial's files, and return the study file's path. A file that the user has changed is refused."""
    contents = {}
    for name, data in TRIALS[trial]().items():
        contents[folder / name] = data.to_csv(index=False, lineterminator="\n").encode()
    contents[folder / "study.toml"] = files("rtbmi.templates").joinpath(f"demo-{trial}.toml").read_bytes()
    raise_errors(
        Finding(str(path), "", "It exists, and is not the demo's own.", "Name another folder, or use `rtbmi run`.")
        for path, content in contents.items()
        if path.exists() and path.read_bytes() != content
    )
    folder.mkdir(parents=True, exist_ok=True)
    with uninterrupted():  # the next demo would refuse a half-written file
        for path, content in contents.items():
            path.write_bytes(content)
    return folder / "study.toml"
