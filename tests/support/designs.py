"""Design files of whole plans, for simulation."""

from rtbmi.methods.simulation.scenario import scenario_of
from rtbmi.sources.settings.design_file import load_design
from trials import toml

NO_DROPOUT = {"alpha0": -30.0}


def arm(name, means, **keys):
    return {"name": name, "size": 60, "means": means, "sd": 1.0, "correlation": 0.5, "dropout": NO_DROPOUT, **keys}


def loaded(folder, arms, analyses, simulation=None, **top):
    """The design and its scenario. The first arm is the reference."""
    simulation = {"id": "D", "reference": arms[0]["name"], **(simulation or {})}
    path = folder / "d.toml"
    path.write_text(toml({"version": 1, "simulation": simulation, "arm": arms, "analysis": analyses, **top}))
    design = load_design(path, None)[0]
    return design, scenario_of(design)
