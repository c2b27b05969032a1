"""The example of docs/adding-a-driver.md, as a lab would install and test it."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

PAGE = Path(__file__).resolve().parents[2] / "docs" / "adding-a-driver.md"


def install_example(folder):
    """Writes the page's files, and the metadata that pip would make of its pyproject.toml."""
    for name, text in re.findall(r"```\w+\n# (\S+)\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL):
        (folder / name).write_text(text, encoding="utf-8")
    project = tomllib.loads((folder / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    (info := folder / "eisacq_acme-1.0.dist-info").mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {project['name']}\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(
        "".join(
            f"[{group}]\n{name} = {target}\n"
            for group, points in project["entry-points"].items()
            for name, target in points.items()
        )
    )


def test_the_example_conforms_and_runs_a_plan(cli, plan, tmp_path):
    def python(*arguments):
        paths = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
        environment = {**os.environ, "PYTHONPATH": paths, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
        done = subprocess.run([sys.executable, "-m", *arguments], env=environment, capture_output=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout.decode("utf-8")

    install_example(tmp_path)
    assert int(re.search(r"(\d+) passed", python("pytest", "-q", "test_acme.py"))[1]) >= 10

    Path("bench.yaml").write_text(
        "instruments: {cs: {driver: acme, address: 'cs:1'}}\nstations: {A1: {dc: cs}}"
    )
    steps = plan("discharge: {current: 3.6 A, capacity: 20 mAh}", "rest: 5 s")
    python("eisacq", "run", steps, "--bench", "bench.yaml", "--simulate", "-o", "run.h5")
    assert round(cli("show", "run.h5", "--json").json["steps"][0]["capacity_ah"], 6) == -0.02
