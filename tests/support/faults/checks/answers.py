"""What must hold of every answer."""

_FOR_PEOPLE = {
    *("reason", "detail", "warning", "warnings", "text", "fault"),
    *("protection_reason", "protection_fault", "confirmation_reason"),
}


def no_request_meets_an_internal_error(run, call):
    assert call.status != 500, f"{call} answers 500"
    assert "internal error" not in call.text, f"{call} answers {call.text:.300}"


def messages_name_circuits_plainly(run, call):
    for message in _messages(call.answer) if ":back" in call.text else ():
        assert ":back" not in message, f"{call} says: {message}"


def a_refused_reload_names_circuits_plainly(run, message):
    assert ":back" not in message, message


def _messages(value, key=""):
    if isinstance(value, dict):
        for own, inner in value.items():
            yield from _messages(inner, own)
    elif isinstance(value, list):
        for inner in value:
            yield from _messages(inner, key)
    elif isinstance(value, str) and key in _FOR_PEOPLE:
        yield value


def a_key_starts_one_job(run, key, call):
    if name := (call.answer or {}).get("id"):
        assert run.keys.setdefault(key, name) == name, f"{call} starts a second job for {key}"
