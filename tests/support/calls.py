"""Counting the calls of a function, under whatever name and in whichever thread they are made."""

import sys
from functools import wraps


def count_calls(monkeypatch, function):
    """A list that gains an item for each call."""
    calls = []

    @wraps(function)  # a task finds its function by module and name
    def counted(*arguments, **keywords):
        calls.append(arguments)
        return function(*arguments, **keywords)

    for name, module in list(sys.modules.items()):
        if name.startswith("rtbmi") and vars(module).get(function.__name__) is function:
            monkeypatch.setattr(module, function.__name__, counted)
    return calls
