"""The report as a user sees it, in headless Chromium."""

import csv
import shutil

import pytest

from fusion_nodes.resources import EXAMPLE_RIG
from test.support import streams
from test.support.runs import bag_of, command

HOSTILE = "</script><script>document.title='broken'</script><img src=none.png>"
GREEN_PIXELS = """canvas => {
  const data = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
  let count = 0, sum = 0;
  for (let at = 0; at < data.length; at += 4) {
    if (data[at + 1] > data[at] + 80 && data[at + 1] > data[at + 2] + 40) {
      count += 1;
      sum += (at / 4) % canvas.width;
    }
  }
  return { count, x: sum / count };
}"""


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    chromium = next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)
    if chromium is None:
        pytest.skip("no Chromium is on the PATH")
    with api.sync_playwright() as playwright:
        flags = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
        yield playwright.chromium.launch(executable_path=chromium, args=flags)


@pytest.fixture
def show(browser, tmp_path):
    """Gives a function that opens a report; the page must raise no error and load nothing."""
    page, faults = browser.new_context(offline=True).new_page(), []
    target = tmp_path / "report.html"
    page.set_default_timeout(120_000)
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda line: faults.append(line.text) if line.type == "error" else None)
    page.on("request", lambda asked: asked.url == target.as_uri() or faults.append(asked.url))

    def open_report(*words):
        assert command("report", *words, "-o", target) == 0
        page.goto(target.as_uri())
        return page

    yield open_report
    assert not faults


def write_cars(path, y, name="1", uncertain=True):
    columns = ["x", "y", "yaw", "half_length", "half_width"]
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["time", "track_id", *columns, *(f"var_{c}" for c in columns * uncertain)])
        for step in range(21):
            writer.writerow([step / 10, name, step / 2, y, 0, 2, 1, *[0.1] * 5 * uncertain])
    return path


def test_tables_play_and_scrub_with_scores_health_and_refusals(show, tmp_path):
    inputs = write_cars(tmp_path / "<b>.csv", 0.2, HOSTILE), write_cars(tmp_path / "b.csv", 0.4)
    with inputs[1].open("a") as file:
        file.write("2.0,9,nan,0,0,2,1,0.1,0.1,0.1,0.1,0.1\n")
    fused, health = tmp_path / "fused.csv", tmp_path / "health.json"
    assert command("fuse-tracks", *inputs, "-o", fused, "--health", health) == 0
    truth = write_cars(tmp_path / "truth.csv", 0.0, uncertain=False)
    page = show(*inputs, fused, truth, "--health", health)

    layers = page.locator(".legend label").all_inner_texts()
    assert layers == ["<b>.csv", "b.csv", "truth.csv", "fused.csv"]
    view, slider = page.locator("canvas.view"), page.locator("input[type=range]")
    slider.fill("0")
    first = view.evaluate(GREEN_PIXELS)
    page.get_by_role("button", name="Play").click()
    page.get_by_text("2.00 of 2.00 s").wait_for()
    assert view.evaluate(GREEN_PIXELS)["x"] > first["x"] + 200
    page.get_by_label("fused.csv").uncheck()
    assert view.evaluate(GREEN_PIXELS)["count"] < first["count"] / 20

    assert float(page.locator("tr:has-text('rms gw') td").last.inner_text()) == pytest.approx(
        0.3, abs=0.08
    )
    assert page.locator("canvas.chart").evaluate(GREEN_PIXELS)["count"] > 20
    assert page.locator("#health + table td").nth(1).inner_text() == "b"
    assert "b.csv" in page.locator("#refused + table").inner_text()


def test_a_bag_gives_a_scene_for_each_node_and_its_text_stays_text(show, tmp_path):
    messages = [*streams.tracks(5, motion="/tf"), *streams.people(10), *streams.pairings(5)]
    for topic, message in messages:
        if topic == "pairings":
            message.object = HOSTILE
    messages[1][1].header.frame_id = HOSTILE
    given = f"output_frame: odom, rig: '{EXAMPLE_RIG}'"
    (tmp_path / "p.yaml").write_text("/**: {ros__parameters: {" + given + "}}")
    words = bag_of(tmp_path / "in", messages), "--params-file", tmp_path / "p.yaml"
    assert command("replay", *words, "-o", tmp_path / "out") == 0
    page = show(tmp_path / "out")

    assert page.title() == "Fusion report: out"
    assert page.locator("img").count() == 0
    assert page.locator("section.scene").count() == 3
    assert all(view.evaluate(GREEN_PIXELS)["count"] > 5 for view in page.locator(".view").all())
    assert "audio alone" in page.locator(".legend").all_inner_texts()[0]
    assert any(HOSTILE in text for text in page.locator(".caption").all_inner_texts())
    assert HOSTILE in page.locator("#refused + table").inner_text()
    assert "health of sensor_b" in page.locator("#health + table").inner_text()


def test_a_bag_without_output_is_refused_with_the_remedy(tmp_path, capsys):
    bag = bag_of(tmp_path / "in", streams.tracks(2))
    assert command("report", bag, "-o", tmp_path / "report.html") == 2
    assert "replay" in capsys.readouterr().err
    assert not (tmp_path / "report.html").exists()


def test_the_chart_of_a_single_error_spans_it(show, tmp_path):
    head = "time,x,y,z,qx,qy,qz,qw\n"
    (tmp_path / "poses.csv").write_text(head + "0,0.3,0,0,0,0,0,1")
    (tmp_path / "truth.csv").write_text(head + "0,0,0,0,0,0,0,1")
    page = show(tmp_path / "poses.csv", tmp_path / "truth.csv")
    labels = page.evaluate("""() => {
      const texts = [];
      document.querySelector("canvas.chart").getContext("2d").fillText = (text) => texts.push(text);
      window.dispatchEvent(new Event("resize"));
      return texts;
    }""")
    assert 0.3 in labels
