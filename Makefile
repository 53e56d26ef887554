# Short names for the tasks of dev.py, which needs no make. `python3 dev.py --help` says what each does.
PYTHON ?= python3
VENV ?= .venv
LOWEST ?= .venv/lowest
COMPILE ?= yes
DEV = $(PYTHON) dev.py --venv $(VENV) --lowest $(LOWEST) $(if $(COMPILE),,--no-compile)

.PHONY: demo install quick test test-lowest lint docs benchmark

demo install lint docs benchmark:
	$(DEV) $@

quick test test-lowest:
	$(DEV) $@ $(PYTEST_ARGS)
