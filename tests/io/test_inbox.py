"""The messages that wait for a live watch."""

import json

import pytest

from jaxfdd.io.live.inbox import NORMAL, REPAIRED, Inbox, Message


def test_messages_wait_in_order_until_they_are_answered(tmp_path):
    inbox = Inbox(tmp_path / "state")
    assert list(inbox.waiting(())) == []
    messages = [Message(REPAIRED, ("Pumpe ü", "../x")), Message(NORMAL, ()), Message(REPAIRED, ())]
    names = [inbox.leave(message) for message in messages]
    assert list(inbox.waiting(())) == list(zip(names, messages, strict=True))
    inbox.remove(names[0])
    assert list(inbox.waiting({names[1]})) == [(names[2], messages[2])]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ('{"format": "jaxfdd-mes', "is damaged"),
        ("[]", "is not a message"),
        ({"version": 2}, "format version 2"),
        ({"says": "broken"}, "is damaged"),
        ({"faults": "pump"}, "is damaged"),
    ],
)
def test_an_unusable_message_is_warned_of_once_and_holds_up_no_other(tmp_path, change, cause):
    inbox = Inbox(tmp_path / "state")
    bad = inbox.folder / inbox.leave(Message(NORMAL, ()))
    text = change if isinstance(change, str) else json.dumps(json.loads(bad.read_text()) | change)
    bad.write_text(text)
    good = inbox.leave(Message(REPAIRED, ()))
    with pytest.warns(UserWarning, match=f"{cause}.*Delete it") as caught:
        for _ in range(2):
            assert [name for name, _ in inbox.waiting(())] == [good]
    assert len(caught) == 1 and bad.read_text() == text
