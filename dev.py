"""Set up, try, test and check a checkout, with nothing but Python: `python dev.py demo`. The Makefile calls this."""

from __future__ import annotations  # so that an older Python gets as far as being told

import argparse
import os
import subprocess
import sys
import sysconfig
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent
EXTRAS = ".[dask,dev,duckdb,mariadb,postgres,rtf]"
INSTALLED_FROM = ("pyproject.toml", "constraints.txt", "build_backend.py")
IN_PARALLEL = ("-n", "auto", "--maxprocesses", "4", "--dist", "loadfile", "--no-loadscope-reorder")
TASKS = {
    "install": "make the environment, if it is absent or out of date. Every other task does this first",
    "demo": "simulate a diabetes trial and analyse it",
    "quick": "run the tests that need no server and are not marked slow",
    "test": "run all tests",
    "test-lowest": "run them with the lowest version of each dependency that pyproject.toml allows",
    "lint": "run ruff, and mypy for Linux and for Windows",
    "docs": "build the manual as a site, in build/site. A broken link is an error",
    "benchmark": "run the benchmarks",
}


def program(venv: Path, name: str) -> Path:
    """In bin, or on Windows in Scripts."""
    return Path(sysconfig.get_path("scripts", "venv", {"base": str(venv)}), name + sysconfig.get_config_var("EXE"))


def run(*command: str | Path, cwd: Path = CHECKOUT) -> None:
    print(*command, file=sys.stderr, flush=True)
    process = subprocess.Popen(command, cwd=cwd)
    try:
        status = process.wait()
    except KeyboardInterrupt:  # it has had the Ctrl-C too, and subprocess.run would kill it as it winds up
        process.wait()
        raise
    if status:
        raise subprocess.CalledProcessError(status, command)


def install(venv: Path, bytecode: list[str]) -> None:
    python, stamp = program(venv, "python"), venv / "installed"
    changed = max((CHECKOUT / name).stat().st_mtime for name in INSTALLED_FROM)
    if not stamp.exists() or stamp.stat().st_mtime < changed or not (CHECKOUT / ".editable").exists():
        if Path(sys.prefix) != venv:  # Windows cannot replace the Python that is running
            run(sys.executable, "-m", "venv", venv)
        packages = ("-c", "constraints.txt", "-e", EXTRAS)
        try:  # uv is much quicker, but does not read pip's configuration; where that matters, pip takes over
            run(python, "-m", "pip", "install", "-q", "uv")
            run(program(venv, "uv"), "pip", "install", "-q", "-p", python, *bytecode, *packages)
        except subprocess.CalledProcessError:
            run(python, "-m", "pip", "install", "-q", *packages)
        stamp.touch()
    run(python, "-m", "rtbmi.pango")


def test_lowest(venv: Path, lowest: Path, bytecode: list[str], arguments: list[str]) -> None:
    uv, python = program(venv, "uv"), program(lowest, "python")
    run(uv, "venv", "-q", "--clear", "-p", "3.11", lowest)
    run(uv, "pip", "install", "-q", "-p", python, *bytecode, "--resolution", "lowest-direct", "-e", EXTRAS)
    run(program(lowest, "pytest"), *arguments)


def lint(venv: Path) -> None:
    run(program(venv, "ruff"), "check", ".")
    run(program(venv, "ruff"), "format", "--check", ".")
    for platform in ("linux", "win32"):
        run(program(venv, "mypy"), "--cache-dir", f".mypy_cache/{platform}", "--platform", platform, "-p", "rtbmi")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(f"{name:13}{what}" for name, what in TASKS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--venv", default=".venv", help="the environment's folder")
    parser.add_argument("--lowest", default=".venv/lowest", help="the same, for test-lowest")
    parser.add_argument("--no-compile", action="store_true", help="leave the bytecode to be made on first use")
    parser.add_argument("task", choices=TASKS, metavar="TASK")
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="for pytest, the demo or the benchmarks")
    asked = parser.parse_args()
    venv, bytecode = CHECKOUT / asked.venv, [] if asked.no_compile else ["--compile-bytecode"]

    # Without bytecode, every command that the tests start would compile all its imports again.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    install(venv, bytecode)
    if asked.task in ("quick", "test", "test-lowest"):
        os.environ["PYTHONUTF8"] = "1"  # the tests write their files in the default encoding
    if asked.task == "demo":
        run(program(venv, "rtbmi"), "demo", *asked.arguments)
    elif asked.task == "quick":
        run(program(venv, "pytest"), *IN_PARALLEL, "-m", "not server and not slow", *asked.arguments)
    elif asked.task == "test":
        run(program(venv, "pytest"), *IN_PARALLEL, *asked.arguments)
    elif asked.task == "test-lowest":
        test_lowest(venv, CHECKOUT / asked.lowest, bytecode, asked.arguments)
    elif asked.task == "lint":
        lint(venv)
    elif asked.task == "docs":
        strictly = ("-q", "-E", "-W", "--keep-going")
        run(program(venv, "sphinx-build"), *strictly, "-c", "docs", "-d", "build/doctrees", ".", "build/site")
    elif asked.task == "benchmark":
        run(program(venv, "python"), "benchmarks/run.py", *asked.arguments)


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036 (this runs before pip has checked)
        sys.exit(f"rtbmi needs Python 3.11 or later, and {sys.executable} is {sys.version.split()[0]}.")
    try:
        main()
    except subprocess.CalledProcessError as failed:
        sys.exit(failed.returncode)
    except KeyboardInterrupt:
        sys.exit(1)
