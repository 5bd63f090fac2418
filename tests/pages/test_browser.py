import asyncio
import re
import subprocess
import threading
import urllib.error
import urllib.request

import pytest
from msgspec.structs import replace
from playwright.sync_api import expect

from halfwidth.pages import render
from halfwidth.pages.render import write_report
from halfwidth.runtime.http.site import Site
from halfwidth.runtime.local.processes import free_port, running
from harness.commands import HALFWIDTH, refusal, until
from harness.events import T0, Bench, assignment, definition, outcome, windowed
from tests.support.exact import GOAL, stop_of
from tests.support.shoppers import MIDNIGHT, Live, shop_test, shoppers, without
from tests.support.statuses import NAMES, shop

expect.set_options(timeout=90_000)

CONTRAST = """element => {
  const light = (colour) => colour.match(/[\\d.]+/g).slice(0, 3).map((each) => (each / 255) ** 2.2)
    .reduce((sum, each, place) => sum + each * [0.2126, 0.7152, 0.0722][place], 0.05);
  const style = getComputedStyle(element);
  const ink = light(element instanceof SVGElement ? style.fill : style.color);
  const paper = light(getComputedStyle(element.closest("section")).backgroundColor);
  return [paper, Math.max(ink / paper, paper / ink)];
}"""


def test_a_report_opens_offline_keeps_names_as_text_fits_a_phone_and_prints(page, tmp_path):
    status = shop(3000, ["a", *NAMES], id=NAMES[0], max_units=3000)
    write_report(report := tmp_path / "report.html", status)
    page.context.set_offline(True)
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(report.as_uri())
    expect(page.locator("h1")).to_have_text(NAMES[0])
    assert page.locator("img, script").count() == 0
    assert set(NAMES) <= set(page.locator("#results svg text").all_text_contents())
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    for scheme in "light", "dark":
        page.emulate_media(color_scheme=scheme)
        for selector in "#results svg text", "#results .muted", "#results .badge", ".headline":
            paper, contrast = page.locator(selector).first.evaluate(CONTRAST)
            assert (paper < 0.2, contrast > 4.5) == (scheme == "dark", True)
    page.emulate_media(media="print")
    assert page.locator(".headline").evaluate(CONTRAST)[0] > 1  # white paper, from a dark screen too


def send(deployment, name, units):
    deployment.send("assignments", (assignment(n, "ab"[n % 2], experiment_id=name) for n in units))
    deployment.send("outcomes", (outcome(n, int(n // 2 % 10 < 2 + n % 2)) for n in units))


def fetch(address, **options):
    try:
        with urllib.request.urlopen(urllib.request.Request(address, **options), timeout=60) as response:
            return response.status
    except urllib.error.HTTPError as error:
        with error:
            return error.code
    except OSError:
        return None


@pytest.fixture
def site(deployment, tmp_path):
    port = free_port()
    with running([HALFWIDTH, "ui", "--port", str(port), *deployment.flags], tmp_path / "ui.log") as process:
        until(lambda: fetch(f"http://127.0.0.1:{port}/healthz") == 200)
        yield f"http://127.0.0.1:{port}/", process


def test_the_page_follows_an_experiment_through_its_stop(deployment, site, page, tmp_path):
    (address, server), name = site, "../結帳 #1&x"
    page.goto(address)
    expect(page.locator("main")).to_contain_text("There are no experiments yet")
    page.get_by_role("searchbox").fill("half typed")
    deployment.apply(definition(id=name, max_units=2000))
    expect(page.locator("main")).to_contain_text("Waiting for a worker")
    assert "no worker has taken up" in refusal(deployment.run("report", name, "--output", tmp_path / "r.html"), 1)
    page.keyboard.press("Tab")
    page.keyboard.press("Tab")
    deployment.worker("--partitions", 1)
    expect(page.locator("main")).to_contain_text("Running")
    expect(page.get_by_role("searchbox")).to_have_value("half typed")
    expect(page.get_by_role("link", name=name)).to_be_focused()
    page.keyboard.press("Enter")

    expect(page.locator("h1")).to_have_text(name)
    send(deployment, name, range(1000))
    expect(page.locator("#progress")).to_contain_text(re.compile("enrolled 1,000 units.*50%", re.S))
    expect(page.locator("#precision svg")).to_be_visible()
    assert not any(figure in page.content() for figure in ("20.0%", "30.0%", "10.0 points"))
    send(deployment, name, range(1000, 2000))
    expect(page.locator(".headline")).to_have_text("b raises m by 10 points.")

    with page.expect_download() as saving:
        page.get_by_role("link", name="Save as a report").click()
    assert deployment.run("report", name, "--output", tmp_path / "r.html").returncode == 0
    assert saving.value.path().read_bytes() == (tmp_path / "r.html").read_bytes()
    assert fetch(address, headers={"Host": "rebound.example"}) == 403
    assert fetch(address, method="POST") == 405
    assert fetch(f"{address}experiment?id=other") == 404
    server.terminate()
    expect(page.get_by_role("status")).to_contain_text("may be out of date")
    expect(page.locator(".headline")).to_have_text("b raises m by 10 points.")


def test_32_variants_with_long_names_are_told_apart_and_each_chart_fits_an_a4_page(page, tmp_path):
    names = [f"checkout-redesign-with-one-click-and-saved-cards-number-{number}" for number in range(32)]
    write_report(report := tmp_path / "report.html", stop_of([GOAL], [[n / 4] for n in range(31)], names=names))
    page.set_viewport_size({"width": 718, "height": 1047})  # A4 inside margins of 1 cm
    page.emulate_media(media="print")
    page.goto(report.as_uri())
    charts = page.locator("#results .chart").all()
    assert all(name in "".join(page.locator("#results svg text").all_text_contents()) for name in names[1:])
    assert max(each.bounding_box()["height"] for each in charts) < 1047
    assert {each.evaluate("chart => getComputedStyle(chart).breakInside") for each in charts} == {"avoid"}
    assert (
        len({tuple(text for text in each.locator("text").all_text_contents() if text[0] in "+−") for each in charts})
        == 1
    )
    box, labels = charts[0].bounding_box(), [each.bounding_box() for each in charts[0].get_by_text("-").all()]
    assert labels
    assert all(box["x"] <= each["x"] and each["x"] + each["width"] <= box["x"] + box["width"] for each in labels)


def test_a_dead_worker_is_told_from_a_quiet_experiment(deployment, site, page):
    deployment.apply(definition(), definition(id="other"))
    worker = deployment.worker("--partitions", 1).ready()
    send(deployment, "e", range(50))
    page.goto(site[0])
    row, other = page.locator("#row-e"), page.context.new_page()
    expect(row).to_contain_text("50 enrolled")
    other.goto(f"{site[0]}experiment?id=e")
    last = deployment.read("status")[-1]["updated_at"]
    until(lambda: sum(each["updated_at"] > last for each in deployment.read("status")) >= 3)  # some 30 s, with no event
    expect(row).to_contain_text(re.compile("Running.*No warnings", re.S), timeout=1000)
    expect(page.get_by_role("status")).to_be_empty()

    worker.process.kill()
    for each in page, other:
        expect(each.get_by_role("status")).to_contain_text("Nothing has been read since 20")
        expect(each.locator("main")).to_contain_text("Not watched")
        expect(each.locator("main")).not_to_contain_text(re.compile("Running|No warnings"))
    since = max(each["updated_at"] for each in deployment.read("status"))
    assert [each["unread_since"] for each in deployment.run_json("status")] == [since] * 2
    assert all("Nothing has been read since" in deployment.run("status", *name).stdout for name in ([], ["e"]))


@pytest.fixture
def served():
    """A site whose statuses the test sets, with its address."""
    site, loop = Site(), asyncio.new_event_loop()
    serving = site.serving("127.0.0.1", free_port())
    (thread := threading.Thread(target=loop.run_forever)).start()
    yield site, asyncio.run_coroutine_threadsafe(serving.__aenter__(), loop).result(30)
    asyncio.run_coroutine_threadsafe(serving.__aexit__(None, None, None), loop).result(30)
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()


def test_an_experiment_that_gets_nothing_stalls_or_asks_for_action_needs_a_look(served, page):
    names, design = ("empty", "unrewarded", "stalled", "full", "well"), {"half_width": 0.02}
    bench = Bench(
        *(windowed("any", id=name, window="2s", grace="1s", design=design) for name in names if name != "full"),
        windowed("any", id="full", window="1d", max_units=1000),
    )
    for second in range(100):
        units = range(20 * second, 20 * second + 20)
        for name in [*["stalled"] * (second < 20), "unrewarded", "full", "well"]:
            bench.assign(*(assignment(n, "ab"[n % 2], second, experiment_id=name) for n in units))
            bench.observe(*(outcome(n, 1, second, experiment_id=name) for n in units[:10] if name != "unrewarded"))
        bench.wait(1)
        if second == 20:
            assert bench.statuses["stalled"].forecast.seconds_left > 0
    served[0].statuses = bench.statuses
    page.goto(served[1])
    says = ["No assignment has come", "No outcome has come", "No assignment since", "Enough units are enrolled"]
    for name, text in zip(names, says, strict=False):
        expect(page.locator(f"#row-{name} [data-column=Health]")).to_contain_text(
            re.compile(f"Needs a look.*{text}", re.S)
        )
    expect(page.locator("#row-stalled [data-column=Ends]")).to_have_text("—")
    expect(page.locator("tbody tr").last).to_contain_text(re.compile("well.*Expected.*No warnings", re.S))


def test_a_guardrail_says_what_it_has_seen_and_what_it_waits_for(served, page):
    crash = {"name": "crash", "aggregate": "any", "role": "guardrail", "better": "lower", "window": "2s"}
    bench = Bench(windowed("any", metrics=[{"name": "m", "aggregate": "any"}, crash]))
    bench.assign(*(assignment(unit, "ab"[unit % 2]) for unit in range(12_000)))
    bench.observe(*(outcome(unit, metric="crash") for unit in range(5)))
    bench.wait(10)
    served[0].statuses = bench.statuses
    page.goto(f"{served[1]}experiment?id=e")
    expect(page.locator("#guardrails")).to_contain_text(
        "It has seen 12,000 units, 5 of them with the outcome. It waits until a variant has about 25 units with the"
    )


def test_a_blind_page_draws_the_data_with_its_silent_and_excluded_stretches(served, page):
    (starts, orders), begins = shoppers(2, 3000), T0 + MIDNIGHT
    periods = [{"from": begins + 6 * 3600, "until": begins + 12 * 3600}]
    defined = shop_test(exclude={"periods": periods}, metric={"aggregate": "sum", "baseline": {"mean": 9, "sd": 14}})
    orders[0]["value"] = -99
    served[0].statuses = {"e": Live(defined).play(starts, without(orders, 36, 48), 48)}
    page.goto(f"{served[1]}experiment?id=e")
    expect(page.locator("#data tbody td").last).to_have_text("30")
    assert page.locator("#data tbody td").all_inner_texts()[2:4] == ["9.00", "−99"]
    assignments, outcomes = page.locator("#data svg").all()
    assert (assignments.locator("[style*='--bad']").count(), page.locator("#results").count()) == (0, 0)
    whole, grey, red = (
        outcomes.locator(f"path[style*='fill: var(--{colour})']").bounding_box()
        for colour in ("accent", "muted", "bad")
    )
    for box, hours in (grey, [6, 12]), (red, [36, 47.75]):
        ends = [box["x"], box["x"] + box["width"]]
        assert [48 * (x - whole["x"]) / whole["width"] for x in ends] == pytest.approx(hours, abs=0.7)


def test_the_demos_page_keeps_its_result_and_names_the_report(page, tmp_path):
    command = [HALFWIDTH, "demo", "--in-process", "--seconds", "6", "--report", str(report := tmp_path / "démo.html")]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        page.goto(next(found[0] for line in demo.stdout if (found := re.search(r"http://\S+", line))))
        page.wait_for_selector("#verdict")
        assert "Warning" not in demo.communicate()[0]
    page.wait_for_timeout(2500)  # in which it would have asked again
    expect(page.locator(".headline")).to_have_text("Ship one_click.")
    expect(page.get_by_role("status")).to_have_text(
        f"The demo has ended, and this is its result. Its report is in {report}."
    )
    assert (page.get_by_role("link").count(), report.exists()) == (0, True)


def test_a_page_that_was_being_drawn_when_the_demo_ended_is_not_its_result(served, monkeypatch):
    (site, address), draw, seen = served, render.experiment_page, []
    stopped = shop(3000, max_units=3000)

    def draw_as_it_ends(status, kind):
        seen.append(site.was_viewed)  # by which the demo waits for the page
        site.statuses, site.farewell = {"e": stopped}, "It has ended."
        return draw(status, kind)

    monkeypatch.setattr(render, "experiment_page", draw_as_it_ends)
    site.statuses = {"e": shop(400)}
    with urllib.request.urlopen(f"{address}experiment?id=e", timeout=60) as first:
        assert (seen, first.headers["Halfwidth-Farewell"], b'id="verdict"' in first.read()) == ([True], None, False)
    with urllib.request.urlopen(f"{address}experiment?id=e", timeout=60) as last:
        assert (last.headers["Halfwidth-Farewell"], b'id="verdict"' in last.read()) == ("It%20has%20ended.", True)


def test_a_page_that_is_opened_early_gets_its_title_and_its_links(served, page):
    page.goto(f"{served[1]}experiment?id=e")
    expect(page).to_have_title("Not found · halfwidth")
    served[0].statuses = {"e": shop(400)}
    expect(page).to_have_title("e · halfwidth")
    expect(page.get_by_role("link", name="Save as a report")).to_be_visible()
    expect(page.locator("#precision svg")).to_be_visible()


def test_a_selection_and_a_click_outlast_an_update(served, page):
    (site, address), status = served, shop(400)
    site.statuses = {name: replace(status, n=1) for name in ("first", "second")}
    page.goto(address)
    page.locator("#row-second small").first.select_text()
    site.statuses = {"first": replace(status, n=2), "second": replace(status, n=2, warnings={"heavy_tail": "."})}
    expect(page.locator("tbody tr").first).to_contain_text(re.compile("second.*1 warning", re.S))
    assert page.evaluate("getSelection().toString()").startswith("1 counted")
    page.get_by_role("link", name="second").hover()
    page.mouse.down()
    site.statuses = {name: replace(status, n=3) for name in ("first", "second")}  # which would move the row away
    for _ in range(2):
        page.wait_for_event("requestfinished")
    page.mouse.up()
    expect(page).to_have_url(f"{address}experiment?id=second")


def test_selected_text_is_brought_up_to_date_by_the_last_update(served, page):
    (site, address), status = served, shop(400)
    site.statuses = {"e": replace(status, n=1)}
    page.goto(address)
    (count := page.locator("#row-e small").first).select_text()
    site.statuses = {"e": replace(status, n=2)}
    site.farewell = "It has ended."
    expect(page.get_by_role("status")).to_have_text("It has ended.")
    assert count.inner_text().startswith("2 counted")


def test_the_banner_stays_in_view_on_a_phone_and_a_long_id_breaks_no_badge(served, page):
    (site, address), status = served, shop(400)
    site.statuses = {"e": status, "checkout_" * 6 + "seven_x": status}
    page.goto(address)
    heights = {round(each.bounding_box()["height"]) for each in page.locator(".badge").all()}
    assert (max(heights) < 30, page.evaluate("document.documentElement.scrollWidth <= innerWidth")) == (True, True)
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(f"{address}experiment?id=e")
    page.locator("#definition").scroll_into_view_if_needed()
    site.is_stale = True
    expect(page.get_by_role("status")).to_contain_text("Kafka can't be read")
    expect(page.get_by_role("status")).to_be_in_viewport(ratio=1)
    assert page.evaluate("[scrollY > 1000, document.documentElement.scrollWidth]") == [True, 360]
