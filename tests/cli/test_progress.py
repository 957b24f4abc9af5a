import time

from hpcrom.cli.progress import Display


def test_a_log_shows_a_long_solve_and_no_short_one(capsys, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    display = Display()
    for seconds, text, lengthy in ((1, "short", False), (2, "large", True), (30, "long", False)):
        clock[0] = seconds
        display.detail(text, lengthy)
    assert [line.split()[-1] for line in capsys.readouterr().err.splitlines()] == ["large", "long"]
