"""The graph of an analysis, run as tasks."""

from typing import Any

from rtbmi.flows.task_graph import TaskGraph
from rtbmi.methods.arms import Arm
from rtbmi.methods.graph import Runner, StepFunction
from rtbmi.methods.imputation.em import Sample
from rtbmi.methods.plan import Plan
from rtbmi.tasks.analysis import step_of
from rtbmi.tasks.store import Stored


def as_tasks(tasks: TaskGraph) -> Runner:
    """Each step is submitted, and gives a handle to its result. Subjects' data go to it by handle too."""
    # Hashing is slow, so each object is stored once. It is held here so that no other can take its id.
    stored: dict[tuple[int, tuple[str, ...]], tuple[object, Stored[Any]]] = {}

    def by_handle(argument: object, unread_keys: tuple[str, ...]) -> object:
        if not isinstance(argument, Plan | Sample | Arm):
            return argument
        key = (id(argument), unread_keys)
        if key not in stored:
            value = _without(argument, unread_keys) if isinstance(argument, Plan) else argument
            stored[key] = (argument, tasks.put(value))
        _, handle = stored[key]
        return handle

    def submit(label: str, function: StepFunction, *arguments: object) -> Stored[Any]:
        step = step_of(function)
        return tasks.submit(step, label, *(by_handle(argument, step.unread_keys) for argument in arguments))

    return Runner(submit, when_done=tasks.when_done)


def _without(plan: Plan, keys: tuple[str, ...]) -> Plan:
    return plan.with_method(plan.method.without(*keys))
