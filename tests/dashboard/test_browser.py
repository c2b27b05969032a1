"""The dashboard and the report in Chromium. The `page` fixture also checks the console and the requests."""

import re
import shutil
import signal
from datetime import datetime

import pytest

import eisacq
from eisacq.dashboard.server import serve_dashboard
from eisacq.figures.report import write_report
from eisacq.store import read_metadata

NYQUIST, TIME = "[data-name=nyquist] .js-plotly-plot", "[data-name=time] .js-plotly-plot"
NOTE_ARRIVALS = f"""() => {{
  window.arrivals = [];
  setInterval(() => {{
    const drawn = document.querySelectorAll("{NYQUIST} .point").length;
    while (arrivals.length < drawn) arrivals.push(Date.now() / 1000);
  }}, 20);
}}"""


@pytest.fixture
def open_dashboard(page):
    """Leaves the page before its server goes, which the console would report."""
    servers = []

    def open_(path):
        servers.append(serve_dashboard(path, port=0))
        page.goto(servers[-1].__enter__())

    yield open_
    page.goto("about:blank")
    for server in servers:
        server.__exit__(None, None, None)


def until_plot(page, selector, condition):
    page.wait_for_function(
        f"() => {{ const plot = document.querySelector('{selector}'); return plot && {condition}; }}"
    )


def test_a_live_run_from_its_prompt_to_its_stop(page, start_run, markup):
    process, path = start_run(
        "[prompt: {text: Scan it., ask: battery},"
        " eis: {frequencies: [8 Hz, 6 Hz, 4 Hz, 3 Hz], cycles: 2, amplitude: 100 mA},"
        " discharge: {current: 2 A, duration: 1 h}]",
        "--watch",
    )
    page.goto(re.search(r"http://\S+", process.stderr.readline())[0])
    page.wait_for_selector(TIME)
    page.evaluate(NOTE_ARRIVALS)
    page.get_by_label("battery").fill(markup)
    page.get_by_role("button", name="Confirm").click()
    page.wait_for_function("() => arrivals.length == 4")

    # At --speed 1, one stamp ties the run's clock to the wall's.
    run = eisacq.load(path)
    stamp = run.metadata["checkpoint"]
    measured = (
        datetime.fromisoformat(stamp["saved_utc"]).timestamp() - stamp["time_s"] + run.spectra[0].time_s
    )
    delays = page.evaluate("arrivals") - measured
    assert delays.min() > -0.5
    assert delays.max() < 2
    assert run.spectra[0].labels["battery"] == markup

    page.wait_for_selector("#readings :text('-2 A'), #readings :text('-1.99'), #readings :text('-2.00')")
    page.get_by_role("button", name="Pause").click()
    page.wait_for_selector(".badge.paused")
    assert read_metadata(path)["progress"]["current_a"] == 0
    page.get_by_role("button", name="Resume").click()
    page.wait_for_selector(".badge.running")
    page.once("dialog", lambda dialog: dialog.accept())
    page.get_by_role("button", name="Stop").click()
    assert process.wait(60) == 130
    run = eisacq.load(path)
    assert (run.status, run.metadata["progress"]["current_a"]) == ("interrupted", 0)
    assert run.events[-1].details["outputs_off"]
    assert "Outputs are off" in page.inner_text("#alarms")
    assert f"eisacq resume {path}" in page.inner_text("#alarms")
    assert page.inner_text("#link") == "Closed"


def test_a_run_that_ends_with_a_sweep_leaves_no_fit_hanging(page, start_run):
    process, _ = start_run(
        "[prompt: Go on., eis: {from: 5 kHz, to: 20 Hz, points_per_decade: 4, amplitude: 100 mA}]", "--watch"
    )
    page.goto(re.search(r"http://\S+", process.stderr.readline())[0])
    page.get_by_role("button", name="Confirm").click()
    page.wait_for_selector("#link:text('Closed')")
    assert process.wait(60) == 0
    page.wait_for_selector(f"{NYQUIST} .point")
    page.wait_for_function("() => !document.body.innerText.includes('Fitting…')")


def test_a_pause_that_is_not_answered_says_that_the_output_may_be_on(page, start_run, open_dashboard):
    process, path = start_run("[discharge: {current: 2 A, duration: 1 h}]")
    open_dashboard(path)
    page.wait_for_selector(".badge.running")
    process.send_signal(signal.SIGSTOP)
    page.get_by_role("button", name="Pause").click()
    page.wait_for_selector("#pending:has-text('The output may be on')")
    process.send_signal(signal.SIGCONT)
    page.wait_for_selector(".badge.paused")
    assert page.inner_text("#pending") == ""


def test_zoom_filter_colour_and_fit(page, open_dashboard, runs):
    open_dashboard(runs / "grid.h5")
    until_plot(page, NYQUIST, "plot.data.length == 8")
    across, up = page.eval_on_selector(NYQUIST, "({_fullLayout: it}) => [it.xaxis._m, it.yaxis._m]")
    assert across == pytest.approx(-up, rel=0.01)

    box = page.locator(TIME).bounding_box()
    page.mouse.move(box["x"] + 300, box["y"] + 60)
    page.mouse.down()
    page.mouse.move(box["x"] + 500, box["y"] + 60, steps=3)
    page.mouse.up()
    until_plot(page, TIME, "plot.data[0].x[0] > 0.5 && plot.data[0].x.at(-1) < 2")
    page.get_by_role("button", name="Show the whole run").click()
    until_plot(page, TIME, "plot.data[0].x[0] < 0.01 && plot.layout.xaxis.range[1] > 3")

    page.locator("label:text-matches('^SOC') select").select_option(label="60 %")
    page.get_by_label("Colour by").select_option(label="Rest time")
    until_plot(page, NYQUIST, "plot.data.map(trace => trace.meta.key) == '30 min,30 min,1 h,1 h'")
    page.locator("[data-name=nyquist]").get_by_role("button", name="1 h").click()
    until_plot(page, NYQUIST, "plot.data.filter(trace => trace.visible).length == 2")
    page.wait_for_selector("[data-name=fit] .js-plotly-plot")
    assert "valid" in page.inner_text("[data-name=findings]")


def test_markup_stays_text_in_an_overview_at_phone_width(
    page, open_dashboard, runs, marked_up, markup, tmp_path
):
    page.set_viewport_size({"width": 360, "height": 700})
    open_dashboard(tmp_path)
    page.wait_for_selector("#trouble:has-text('No runs yet')")
    (tmp_path / "damaged.h5").write_bytes(marked_up.read_bytes()[:3000])
    for path in (marked_up, runs / "module.h5"):
        shutil.copy(path, tmp_path / "copy")
        (tmp_path / "copy").rename(tmp_path / path.name)
    page.locator(".cell", has_text="marked.h5").click()
    page.wait_for_selector(NYQUIST)
    page.wait_for_selector("[data-name=events]")
    assert page.inner_text("h1") == markup
    assert "is damaged. If the run" in page.inner_text(".cell:has(.unreadable)")
    assert page.locator("main img, main b").count() == 0
    assert page.evaluate("[window.hacked, document.documentElement.scrollWidth]") == [None, 360]

    page.locator(".cell", has_text="module.h5").click()
    until_plot(page, "[data-name=blocks] .js-plotly-plot", "plot.data.length == 16")
    assert page.locator(NYQUIST).count() == 0


def test_a_report_draws_offline_and_keeps_markup_as_text(page, marked_up, markup, tmp_path):
    write_report(marked_up, tmp_path / "report.html")
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto((tmp_path / "report.html").as_uri())
    page.wait_for_selector("body[data-drawn]")
    assert page.inner_text("h1") == f"{markup} on {markup}"
    assert "_0<b>$\\nope$</b>%{x}" in page.locator(".xtick text").all_text_contents()
    assert "<i>$x$" in "".join(page.locator(".xtitle").all_text_contents())
    assert page.locator("main img, main b").count() == 0
    assert page.evaluate("[window.hacked, document.documentElement.scrollWidth]") == [None, 360]
    page.locator("summary", has_text="residuals").click()
    page.wait_for_selector("details .js-plotly-plot")


def test_a_scanned_id_survives_an_early_start_a_pause_and_a_click_elsewhere(page, start_run):
    process, path = start_run(
        "[{repeat: 2, steps: [prompt: {text: Scan it., ask: battery}, rest: 1 h]}]", "--watch"
    )
    page.goto(re.search(r"http://\S+", process.stderr.readline())[0])
    page.wait_for_selector("form.prompt")
    page.keyboard.type("SN-1\nSN-2026-")
    page.wait_for_selector("#readings :text('rest')")
    eisacq.skip(path)
    page.wait_for_selector("form.prompt")
    assert "SN-1" not in page.inner_text("#readings")
    page.keyboard.type("000")
    page.get_by_role("button", name="Pause").click()
    page.get_by_role("button", name="Resume").click()
    page.wait_for_selector("form.prompt")
    eisacq.note(path, "An event.")
    page.locator("[data-name=events] :text('An event.')").click()
    page.keyboard.type("123\n")
    page.wait_for_selector("#readings :text('Step 4')")
    page.goto("about:blank")
    assert [step.labels["battery"] for step in eisacq.load(path).steps] == 2 * ["SN-1"] + 2 * [
        "SN-2026-000123"
    ]


def test_a_swipe_zooms_on_a_phone_and_a_reload_keeps_the_choices(browser, runs):
    page = browser.new_page(viewport={"width": 360, "height": 900}, has_touch=True, is_mobile=True)
    with serve_dashboard(runs / "grid.h5", port=0) as url:
        page.goto(url)
        until_plot(page, TIME, "plot.drawnWidth && plot.layout.shapes.length > 8")
        box, touch = page.locator(TIME).bounding_box(), page.context.new_cdp_session(page)
        for kind, xs in (("touchStart", [150]), ("touchMove", [200]), ("touchMove", [250]), ("touchEnd", [])):
            points = [{"x": x, "y": box["y"] + 60} for x in xs]
            touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
        until_plot(page, TIME, "plot.data[0].x[0] > 0.5")
        page.locator("label:text-matches('^SOC') select").select_option(label="60 %")
        page.reload()
        until_plot(page, NYQUIST, "plot.data.length == 4")
        until_plot(page, TIME, "plot.data[0].x[0] > 0.5")
        page.close()
