"""Prefect's own blocks send to a receiver on this machine, and no failure of theirs escapes or shows a secret."""

import json
import logging
import socket
import sys
import threading
import time
import traceback

import pytest

from receiver import SECRET, receiving
from rtbmi import InputError
from rtbmi.flows import notifications
from rtbmi.flows.notifications import PREFECTS_TYPES, check_targets, send


@pytest.fixture
def receiver():
    with receiving() as receiver:
        yield receiver


def for_apprise(url):
    """Most blocks send through Apprise, which posts plain JSON to a URL of this scheme."""
    return url.replace("http://", "json://")


def test_blocks_from_variables_and_from_the_server(receiver, server, monkeypatch, capsys):
    from prefect.blocks.notifications import CustomWebhookNotificationBlock

    saved = CustomWebhookNotificationBlock(name="team", url=receiver.url, json_data={"saved": "{{body}}"})
    saved.save("team", overwrite=True)
    monkeypatch.setenv("APPRISE", for_apprise(receiver.url))
    monkeypatch.setenv("FIELDS", json.dumps({"url": receiver.url, "json_data": {"own": "{{subject}}"}}))
    targets = ["custom-webhook/team", "custom-webhook/env:HOOK", "custom-webhook/env:FIELDS"]
    send([*targets, *targets, "slack-webhook/env:APPRISE", "custom-webhook/taem"], "Subject", "Body")

    assert len(receiver.messages) == 4
    for expected in (
        {"saved": "Body"},
        {"subject": "Subject", "body": "Body", "text": "Subject\nBody"},
        {"own": "Subject"},
        {"title": "Subject", "message": "Body"},
    ):
        assert any(message.items() >= expected.items() for message in receiver.messages)
    (warning,) = capsys.readouterr().err.splitlines()
    assert "not sent through custom-webhook/taem. The Prefect server has no such block" in warning


@pytest.mark.slow
@pytest.mark.parametrize(
    ("block", "value", "said"),
    [
        ("custom-webhook", "{url}/refuse", "HTTP status 500"),
        ("custom-webhook", "{closed}", "no answer (ConnectError)"),
        ("custom-webhook", f'{{{{"url": "{SECRET}', "not valid JSON"),
        ("custom-webhook", " ", "variable is not set"),
        ("slack-webhook", "{apprise}/refuse", "The block failed (NotificationError)"),
        ("slack-webhook", f"no URL {SECRET}", "The block failed (NotificationError)"),
        ("sendgrid-email", "{url}", 'not valid: "api_key", "sender_email", "to_emails"'),
    ],
)
def test_a_failure_is_reported_without_the_secret(block, value, said, receiver, monkeypatch, capsys, caplog):
    for name in notifications.LOGS_WITH_URLS:
        caplog.set_level(logging.DEBUG, name)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        closed = f"http://127.0.0.1:{deaf.getsockname()[1]}/{SECRET}"
        monkeypatch.setenv("FAULTY", value.format(url=receiver.url, apprise=for_apprise(receiver.url), closed=closed))
        send([f"{block}/env:FAULTY"], "Subject", "Body")
    printed = capsys.readouterr()
    assert f"warning: The notification was not sent through {block}/env:FAULTY." in printed.err
    assert said in printed.err
    assert SECRET not in printed.out + printed.err + caplog.text


@pytest.mark.slow
def test_a_receiver_that_hangs_delays_no_other_and_is_left_behind(receiver, monkeypatch, capsys):
    monkeypatch.setenv("APPRISE", for_apprise(receiver.url))
    send(["slack-webhook/env:APPRISE"], "Subject", "This one waits for Prefect and Apprise to load.")
    receiver.take()
    monkeypatch.setattr(notifications, "PATIENCE", 2)
    monkeypatch.setenv("HANGS", json.dumps({"url": f"{receiver.url}/hang", "timeout": 600}))
    monkeypatch.setenv("APPRISE", f"{for_apprise(receiver.url)}/hang?rto=600")
    start = time.monotonic()
    send(["custom-webhook/env:HANGS", "slack-webhook/env:APPRISE", "custom-webhook/env:HOOK"], "Subject", "Body")
    assert time.monotonic() - start < 10
    assert len(receiver.take()) == 3
    warnings = [line.partition("/env:")[2] for line in capsys.readouterr().err.splitlines()]
    assert warnings == [f"{name}. There was no answer within 2 seconds." for name in ("HANGS", "APPRISE")]

    # Python waits at its exit for any thread that is not a daemon.
    frames = sys._current_frames()
    stacks = [traceback.extract_stack(frames[each.ident]) for each in threading.enumerate() if not each.daemon]
    assert not [call for stack in stacks for call in stack if call.name == "getresponse"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "said"),
    [
        ("slak-webhook/team", 'Did you mean "slack-webhook"?'),
        ("secret/team", 'No notification block of the type "secret"'),
        ("team", "Write TYPE/NAME"),
        (f"custom-webhook/env:http://127.0.0.1/{SECRET}", "is not shown"),
    ],
)
def test_a_misspelled_target_is_refused(target, said):
    with pytest.raises(InputError) as caught:
        check_targets([target])
    assert said in str(caught.value)
    assert SECRET not in str(caught.value)


def test_the_listed_types_are_prefects():
    assert [notifications._block_class(name).get_block_type_slug() for name in PREFECTS_TYPES] == list(PREFECTS_TYPES)
