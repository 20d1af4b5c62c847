import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from helpers import ROOT, sweep_results


def output(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_demo_with_a_users_config(tmp_path, source):
    output(sys.executable, "-m", "venv", "--without-pip", "env", cwd=tmp_path)
    python = tmp_path / "env/bin/python"
    packages = Path(output(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))", cwd=tmp_path))
    # The dependencies are borrowed, to spare gigabytes of torch. The checkout's editable link is not followed.
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    requirement = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        output(sys.executable, "-m", "pip", "wheel", "--no-deps", ROOT, cwd=tmp_path)
        (requirement,) = tmp_path.glob("*.whl")
    output(python, "-m", "pip", "install", "--no-deps", "--ignore-installed", requirement, cwd=tmp_path)
    assert output(python, "-c", "import tailmargin; print(tailmargin.__file__)", cwd=tmp_path).startswith(str(packages))
    (tmp_path / "mine/loss").mkdir(parents=True)
    (tmp_path / "mine/loss/gentle.yaml").write_text("defaults: [ma, _self_]\ntuning: standard\n")
    sweep = ["experiment=demo", "--config-dir", "mine", "loss=gentle", "-m", "dataset=gmm,digits", "loss.gamma=0,1"]
    output(python.with_name("tailmargin-train"), *sweep, cwd=tmp_path)
    assert [results["config"]["loss"]["tuning"] for results in sweep_results(tmp_path / "outputs")] == ["standard"] * 4
    assert "runs" in output(python.with_name("tailmargin"), "report", "outputs", cwd=tmp_path)
