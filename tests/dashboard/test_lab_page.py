"""A lab, run from its page alone, and the rules on its routes."""

import re

import httpx
import pytest

import eisacq
from eisacq import service
from eisacq.dashboard.server import serve_dashboard

HOT = """
cell: molicel-p42a
simulation: {soc: 50 %, faults: [{at: 20 s, kind: overtemperature, duration: 10 s}]}
steps: [discharge: {current: 100 mA, duration: 10 h}, rest: 1 s]
"""
SHORT = "cell: molicel-p42a\nsteps: [rest: 2 s]\n"


@pytest.fixture
def folder(tmp_path):
    plans = tmp_path / "lab" / "plans"
    plans.mkdir(parents=True)
    (plans / "hot.yaml").write_text(HOT, encoding="utf-8")
    (plans / "short.yaml").write_text(SHORT, encoding="utf-8")
    (tmp_path / "outside.yaml").write_text(SHORT, encoding="utf-8")
    return plans.parent


def hand_in(page, opening, plan, cell_id, closing):
    page.locator("[data-station=A1]").get_by_role("button", name=opening).click()
    page.locator("#submission select").select_option(plan)
    page.get_by_label("Cell ID").fill(cell_id)
    page.get_by_role("button", name="Check").click()
    page.wait_for_selector("#checked :text('No mistakes found')")
    forecast = page.inner_text("#checked")
    assert plan.removesuffix(".yaml") in forecast
    page.locator("#submission").get_by_role("button", name=closing, exact=True).click()
    page.wait_for_selector("#submission", state="hidden")
    return forecast


def test_submit_queue_trip_acknowledge_skip_and_note_from_the_page(page, spawn, folder):
    lab = spawn("lab", "arbin-gamry", "--folder", folder, "--simulate", "--speed", 20, "--port", 0)
    page.goto(re.search(r"http://\S+", lab.stdout.readline())[0])
    page.on("dialog", lambda dialog: dialog.accept("Lead was loose."))
    page.wait_for_selector("[data-station=A16] .badge.free")

    assert "10 h" in hand_in(page, "Start a plan", "hot.yaml", "FIRST", "Start")
    page.wait_for_selector("[data-station=A1] .cell:has(.tripped):has-text('acknowledge')")
    assert page.title().startswith("⚠ FIRST: tripped")

    page.get_by_role("button", name="Add a note").click()
    page.wait_for_selector("[data-name=events] :text('Lead was loose.')")
    page.get_by_role("button", name="Acknowledge and resume").click()
    page.wait_for_selector("#identity .badge.running")
    held = []
    page.route("**/plans", lambda route: held.append(route), times=1)
    page.locator("[data-station=A1]").get_by_role("button", name="Queue a plan").click()
    assert page.locator("#submission option").count() == 0  # no stale list to choose from
    while not held:
        page.wait_for_timeout(20)
    held[0].continue_()
    page.keyboard.press("Escape")
    assert "will wait" in hand_in(page, "Queue a plan", "short.yaml", "SECOND", "Queue")
    page.wait_for_selector("[data-station=A1] li:has-text('SECOND')")
    page.get_by_role("button", name="Stop").click()
    page.wait_for_selector("#identity .badge.interrupted")
    page.get_by_role("button", name="Resume").click()
    page.wait_for_selector("#identity .badge.running")
    page.get_by_role("button", name="Skip step").click()
    page.get_by_role("button", name="Cell is in place").click()
    page.wait_for_selector("[data-station=A1] .cell:has-text('SECOND') .badge.completed")
    page.goto("about:blank")

    first, second = (eisacq.load(row["file"]) for row in service.status(folder))
    assert (first.status, [step.end_reason for step in first.steps]) == ("completed", ["skipped", "duration"])
    assert (second.status, second.metadata["cell_id"]) == ("completed", "SECOND")


@pytest.fixture
def client(folder):
    with (
        service.open_lab("arbin-gamry", folder, simulate=True, speed=20),
        serve_dashboard(folder, port=0) as url,
    ):
        address, _, token = url.partition("?token=")
        headers = {"Authorization": f"Bearer {token}"}
        with httpx.Client(base_url=f"{address}api", headers=headers, trust_env=False, timeout=60) as client:
            yield client


def test_lab_routes_need_the_token_and_reach_nothing_outside(client, folder):
    order = {"plan": "short.yaml", "station": "A1", "cell_id": "../../C1"}
    for action in ("plans", "check", "submit", "queue", "release"):
        for header in ({"Authorization": ""}, {"Origin": "http://other.test"}, {"Host": "other.test"}):
            assert client.post(f"lab/{action}", json=order, headers=header).status_code in (400, 403, 421)
    for plan in ("../../outside.yaml", str(folder.parent / "outside.yaml")):
        assert "has no plan" in client.post("lab/check", json=order | {"plan": plan}).text
    assert "no longer" in client.post("lab/queue", json={"verb": "cancel", "file": "../x.h5"}).text

    order["checked"] = client.post("lab/check", json=order).json()["checked"]
    (folder / "plans" / "short.yaml").write_text(SHORT.replace("2 s", "2 h"), encoding="utf-8")
    assert "has changed" in client.post("lab/submit", json=order).text
    order["checked"] = client.post("lab/check", json=order).json()["checked"]
    started = client.post("lab/submit", json=order).json()
    assert [path.name for path in folder.parent.rglob("*.h5")] == [started["file"]]
    assert (folder / started["file"]).is_file()

    (run,) = client.get("runs").json()["runs"]
    assert client.post(f"runs/{run['id']}/command", json={"verb": "amend", "text": "{}"}).status_code == 400
    assert "ended already" in client.post(f"runs/{run['id']}/command", json={"verb": "skip", "step": 9}).text
