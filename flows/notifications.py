"""`send` gives a message to Prefect's notification blocks, and reports any failure without raising it.

A target is TYPE/NAME for a block that is saved in the Prefect server, or TYPE/env:VARIABLE for one that is built from
an environment variable. So a target holds no secret, and may be a flow's parameter. A library's errors and logs do
quote secrets, such as a webhook's URL, so none of their text is ever shown.

Prefect is imported only once a block is needed, since most refreshes have nothing to send.
"""

import asyncio
import inspect
import json
import logging
import os
import re
import time
from collections.abc import Callable, Sequence
from contextvars import ContextVar, copy_context
from functools import partial
from threading import Thread
from typing import TYPE_CHECKING, Any, cast

from pydantic import ValidationError

from rtbmi.flows.findings import say
from rtbmi.flows.server.settings import configured_url, read_awkward_files
from rtbmi.schemas.findings import Finding, InputError, did_you_mean, quoted

if TYPE_CHECKING:
    from prefect.blocks.abstract import NotificationBlock

PATIENCE = 20.0  # seconds for all the targets together, which are served side by side
TARGET = re.compile(r"(?P<type>[a-z0-9-]+)/(env:(?P<variable>[A-Za-z_]\w*)|[a-z0-9-]+)", re.ASCII)
FORMS = "Write TYPE/NAME for a saved block, or TYPE/env:VARIABLE with the URL in that environment variable."

# Prefect's own types are listed here so that an option can be checked without waiting for Prefect to load.
PREFECTS_TYPES = (
    *("custom-webhook", "discord-webhook", "mattermost-webhook", "ms-teams-webhook", "opsgenie-webhook"),
    *("pager-duty-webhook", "sendgrid-email", "slack-webhook", "twilio-sms"),
)
# Left to itself, a custom webhook posts nothing. Most chat services show the key "text".
CUSTOM_JSON = {"subject": "{{subject}}", "body": "{{body}}", "text": "{{subject}}\n{{body}}"}

LOGS_WITH_URLS = ("apprise", "httpx", "urllib3.connectionpool")  # these are kept silent while they serve a block

_is_using_a_block = ContextVar("is_using_a_block", default=False)


class _TargetError(Exception):
    """A target cannot be used. The message is our own, and holds no secret."""


def check_targets(targets: Sequence[str]) -> None:
    """Raise InputError for a target that is misspelled. Nothing is contacted, so no broken receiver stops a refresh."""
    for target in targets:
        try:
            block_type = _parse(target)["type"]
            if block_type not in PREFECTS_TYPES:
                _block_class(block_type)
        except _TargetError as error:
            raise InputError([Finding("", "--notify", str(error), "")]) from None


def warn_of_unusable(targets: Sequence[str], *, load: bool) -> None:
    """Warn of each target that will not work, long before it is needed. To `load` the blocks is surer, but slow."""
    _for_each(targets, _block if load else _require_source, "No notification can be sent")


def send(targets: Sequence[str], subject: str, body: str) -> None:
    _for_each(targets, partial(_notify, subject=subject, body=body), "The notification was not sent")


def _for_each(targets: Sequence[str], act: Callable[[str], object], failure: str) -> None:
    """Act on each target in a thread of its own, and warn of each that fails. One that hangs is left behind."""
    problems = dict.fromkeys(targets, f"There was no answer within {PATIENCE:g} seconds.")

    def try_one(target: str) -> None:
        _is_using_a_block.set(True)
        try:
            act(target)
            problems[target] = ""
        except Exception as error:
            problems[target] = _without_secrets(error)

    for name in LOGS_WITH_URLS:
        logging.getLogger(name).addFilter(_is_of_other_work)
    # Prefect keeps its settings, and with them the server's address, in the context.
    threads = [Thread(target=copy_context().run, args=(try_one, each), daemon=True) for each in problems]
    deadline = time.monotonic() + PATIENCE
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(max(deadline - time.monotonic(), 0))
    for target, problem in problems.items():
        if problem:
            say(f"warning: {failure} through {target if TARGET.fullmatch(target) else 'one target'}. {problem}")


def _is_of_other_work(record: logging.LogRecord) -> bool:
    return not _is_using_a_block.get()


def _without_secrets(error: Exception) -> str:
    """Return what went wrong, from the error's class and numbers alone."""
    import httpx

    if isinstance(error, _TargetError):
        return str(error)
    if isinstance(error, ValidationError):
        fields = sorted({str(problem["loc"][0]) for problem in error.errors() if problem["loc"]})
        return f"The block's fields are absent or not valid: {quoted(fields) or 'check them all'}."
    if isinstance(error, httpx.HTTPStatusError):
        return f"The answer had the HTTP status {error.response.status_code}."
    if isinstance(error, httpx.TransportError):
        return f"There was no answer ({type(error).__name__})."
    return f"The block failed ({type(error).__name__}). Check its fields, and that the service can be reached."


def _notify(target: str, subject: str, body: str) -> None:
    block = _block(target)
    if client := getattr(block, "_apprise_client", None):
        # To time a service, Apprise would send from a thread of its own, and Python cannot exit while that one hangs.
        client.asset._service_timeout = 0
    with block.raise_on_failure():  # or most of Prefect's blocks would keep a failure to themselves
        sending = block.notify(body, subject)
        if inspect.iscoroutine(sending):  # as it is for a block of another package that is only asynchronous
            asyncio.run(sending)


def _parse(target: str) -> re.Match[str]:
    if parts := TARGET.fullmatch(target):
        return parts
    raise _TargetError(f"The value does not name a block, and is not shown in case it is a secret. {FORMS}")


def _require_source(target: str) -> None:
    """Raise unless the target's variable is set or, for a saved block, there is a server to ask."""
    variable = _parse(target)["variable"]
    if variable and not os.environ.get(variable, "").strip():
        raise _TargetError("That environment variable is not set. Set it to a URL, or to the block's fields as JSON.")
    if not variable and not configured_url():
        raise _TargetError("A saved block needs a Prefect server. Set PREFECT_API_URL, or use TYPE/env:VARIABLE.")


def _block(target: str) -> "NotificationBlock":
    _require_source(target)
    parts = _parse(target)
    block_class = _block_class(parts["type"])
    if parts["variable"]:
        return block_class(**_fields(parts["type"], os.environ[parts["variable"]].strip()))

    from prefect.exceptions import ObjectNotFound

    try:
        return cast("NotificationBlock", block_class.load(target.partition("/")[2]))
    except Exception as error:
        if isinstance(error.__cause__, ObjectNotFound):
            raise _TargetError("The Prefect server has no such block. `prefect block ls` lists them.") from None
        raise _TargetError(f"It could not be loaded from the Prefect server. {_without_secrets(error)}") from None


def _block_class(block_type: str) -> type["NotificationBlock"]:
    read_awkward_files()
    from prefect.blocks.abstract import NotificationBlock
    from prefect.blocks.core import Block, UnknownBlockType

    try:
        found = Block.get_block_class_from_key(block_type)
    except UnknownBlockType:
        found = Block
    if not issubclass(found, NotificationBlock):
        remedy = f"{did_you_mean(block_type, PREFECTS_TYPES)}Prefect's own are {quoted(PREFECTS_TYPES)}."
        raise _TargetError(f'No notification block of the type "{block_type}" is installed. {remedy}')
    return found


def _fields(block_type: str, text: str) -> dict[str, Any]:
    """Return a block's fields from the text of its variable, which is a URL or a JSON object."""
    try:
        fields: dict[str, Any] = json.loads(text) if text.startswith("{") else {"url": text}
    except ValueError:
        raise _TargetError("That environment variable starts with a brace, but is not valid JSON.") from None
    if block_type == "custom-webhook":
        fields.setdefault("name", "rtbmi")
        if "form_data" not in fields:
            fields.setdefault("json_data", CUSTOM_JSON)
    return fields
