import sys
import time

from tailmargin.terminal import working


def test_of_nested_steps_only_the_inner_one_is_shown(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)

    def shown_until(text):
        shown = ""
        deadline = time.monotonic() + 30
        while text not in shown and time.monotonic() < deadline:
            time.sleep(0.05)
            shown += capsys.readouterr().err
        return shown

    with working("Encoding"):
        with working("Loading") as set_detail:
            during = shown_until("Loading")
            set_detail("weights")
            during += shown_until("Loading: weights")
        after = shown_until("Encoding")
    assert "Loading: weights" in during
    assert "Encoding" not in during
    assert "Encoding" in after
