"""What a user is told while a run goes on."""

import json

import pytest
from typer.testing import CliRunner

from fieldmill import storage
from fieldmill.cli import app
from fieldmill.progress import Pace
from fieldmill.storage import lease
from support import config


@pytest.mark.parametrize("workers", [1, 2, 16])
@pytest.mark.parametrize("task", [0.1, 5])
def test_no_estimate_of_the_rate_counts_the_start_up(workers, task):
    """Each worker starts for 20 s, and then ends a task of 10 at a steady pace."""
    pace, rounds = Pace(10 * workers * 400, started=0), range(1, 400)
    ends = [20 + n * task + worker / 1000 for n in rounds for worker in range(workers)]
    rates = [rate for now in ends if (rate := pace.advance(10, now))]
    assert len(rates) > len(ends) / 2
    assert rates == pytest.approx([10 * workers / task] * len(rates), rel=0.35)


def test_status_tells_a_live_run_from_a_dead_one(run, tmp_path, monkeypatch):
    def status(*flags):
        return CliRunner().invoke(app, ["status", str(tmp_path), *flags]).stdout

    monkeypatch.setattr(lease, "RENEW_SECONDS", 0.3)
    run(config(), tmp_path)
    (tmp_path / "f/c/0/0/0").unlink()
    with storage.resolve(tmp_path).lock():
        assert "a run that is alive" in (said := status())
        assert "finish it" not in said
        assert json.loads(status("--json"))["running"]
    (tmp_path / ".lease").write_text("left by a machine that died")
    assert "finish it with" in status()
