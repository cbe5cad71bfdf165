"""The report's player as a user works it, in headless Chromium."""

import csv
import itertools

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
RED_PIXEL = """canvas => {
  const data = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
  const isRed = (red, at) => at % 4 == 0 && red > 180 && data[at + 1] < 50 && data[at + 3] > 250;
  const at = data.findIndex(isRed) / 4;
  return [at % canvas.width, Math.floor(at / canvas.width)];
}"""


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

    assert page.locator("canvas.chart").evaluate(GREEN_PIXELS)["count"] > 20
    assert page.locator(".sensor h4").all_inner_texts()[0].startswith("<b>")
    assert "b.csv" in page.locator("#refused table").inner_text()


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
    assert HOSTILE in page.locator("#refused table").inner_text()
    assert page.locator("[data-sensor=sensor_b] figure").count() == 4


def test_a_bag_without_output_is_refused_with_the_remedy(tmp_path, capsys):
    bag = bag_of(tmp_path / "in", streams.tracks(2))
    assert command("report", bag, "-o", tmp_path / "report.html") == 2
    assert "replay" in capsys.readouterr().err
    assert not (tmp_path / "report.html").exists()


DRAWN = """() => {
  const labels = {}, pen = document.querySelector("canvas.view").getContext("2d");
  pen.fillText = (text, x, y) => { if (/^car/.test(text)) labels[text] = [x, y]; };
  window.dispatchEvent(new Event("resize"));
  delete pen.fillText;
  return labels;
}"""


@pytest.fixture
def crossing(show, tmp_path):
    """Five cars side by side; a sixth is missed at 0.4 s, and 0.72 m off at 1.3 s."""
    header, rows, truth = "time,track_id,x,y", [], []
    for step in range(21):
        for car, y in enumerate([0, 0.1, 0.2, 0.3, 0.4, 30]):
            truth.append(f"{step / 10},{car},{step},{y},0")
            off = 0.72 if (step, car) == (13, 5) else 0.01
            if (step, car) != (4, 5):
                rows.append(f"{step / 10},car{car},{step + off},{y},0.1,0.1,a:1")
    (tmp_path / "fused.csv").write_text("\n".join([header + ",sd_x,sd_y,sources", *rows]))
    (tmp_path / "t.csv").write_text("\n".join([header + ",unused", *truth]))
    return show(tmp_path / "fused.csv", "--truth", tmp_path / "t.csv")


def readout(page):
    names, values = (page.locator(f".readout {part}").all_inner_texts() for part in ("dt", "dd"))
    return dict(zip(names, values, strict=True))


def test_a_click_on_a_moment_or_a_dot_goes_there_selects_and_gives_the_value(crossing):
    page = crossing
    page.get_by_role("row", name="missed in 1 frame").get_by_role("button").click()
    assert readout(page).items() >= {"Object": "5", "At 0.40 s": "missed", "x": "4.000 m"}.items()
    page.get_by_role("row", name="off by 0.72 m").get_by_role("button").click()
    assert readout(page).items() >= {"Object": "car5", "At 1.30 s": "off by 0.72 m"}.items()

    page.locator("input[type=range]").fill("0")
    page.get_by_label("Object").select_option("car0")
    chart = page.locator("canvas.chart")
    x, y = chart.evaluate(RED_PIXEL)
    assert 15 < y < 50  # The one red dot is near the top, yet below it: nothing is clipped.
    chart.click(position={"x": x + 9, "y": y + 5})
    assert page.locator("output").inner_text() == "1.30 of 2.00 s"
    assert readout(page).items() >= {"Object": "car5", "x": "13.720 m ± 0.245 m"}.items()


def test_an_object_is_selected_and_followed_and_no_id_covers_another(crossing):
    page, view = crossing, crossing.locator("canvas.view")
    labels = page.evaluate(DRAWN)
    assert len(labels) == 6
    for (x, y), (u, v) in itertools.combinations(labels.values(), 2):
        assert abs(x - u) > 25 or abs(y - v) >= 15
    x, y = labels["car5"]
    view.click(position={"x": x - 15, "y": y + 8})
    assert readout(page)["Object"] == "car5"
    page.get_by_label("Follow").check()
    followed = page.evaluate(DRAWN)["car5"]
    page.locator("input[type=range]").fill("20")
    assert page.evaluate(DRAWN)["car5"] == followed != labels["car5"]
    assert readout(page)["x"].startswith("20.010 m")


def test_keys_pan_and_zoom_and_the_view_refits(crossing):
    page, view = crossing, crossing.locator("canvas.view")
    first = page.evaluate(DRAWN)
    view.press("ArrowRight")
    view.press("ArrowUp")
    x, y = first["car5"]
    assert page.evaluate(DRAWN)["car5"] == pytest.approx([x - 40, y + 40])
    view.press("+")
    assert "car5" not in page.evaluate(DRAWN)
    view.press("0")
    assert page.evaluate(DRAWN) == first
    page.set_viewport_size({"width": 390, "height": 400})
    assert {"car4", "car5"} <= page.evaluate(DRAWN).keys()


def test_the_view_agrees_with_its_controls_after_back(crossing):
    page = crossing
    page.locator("input[type=range]").fill("3")
    page.get_by_label("fused.csv").uncheck()
    page.goto("about:blank")
    page.go_back()
    page.get_by_text("0.30 of 2.00 s").wait_for(timeout=10_000)
    assert not page.get_by_label("fused.csv").is_checked()
    assert page.locator("canvas.view").evaluate(GREEN_PIXELS)["count"] == 0


IS_GREEN = """([x, y]) => {
  const canvas = document.querySelector("canvas.view"), pen = canvas.getContext("2d"), at = {};
  pen.fillRect = (u, v, width) => { if (width === 3) (at.dots ??= []).push([u + 1.5, v + 1.5]); };
  window.dispatchEvent(new Event("resize"));
  delete pen.fillRect;
  const [[u, v], [right]] = [at.dots[0], at.dots.at(-1)], metre = (right - u) / 2;
  const [red, green] = pen.getImageData(u + x * metre, v - y * metre, 1, 1).data;
  return green > red + 40;
}"""


def test_a_voice_with_only_a_bearing_is_a_sector_from_its_array(show, tmp_path):
    rig, positions = tmp_path / "rig.yaml", tmp_path / "positions.csv"
    rig.write_text("arrays: {ears: {preset: respeaker_usb, position: [5, 1, 1]}}")
    positions.write_text("time,track_id,x,y,z,sd_x,sd_y,sd_z,sources\n0,1,7,1,1,9,0.3,0.3,ears\n")
    page = show(positions, "--rig", rig)
    # The covariance was widened by 6, so the 95% half angle is asin(2.8 * 0.3 / 6**0.5 / 2) = 10°.
    inside, outside = [[0.5, 0.05], [1.5, -0.22]], [[-0.3, 0.02], [0.5, -0.15], [1.5, -0.32]]
    assert [page.evaluate(IS_GREEN, at) for at in inside + outside] == [True] * 2 + [False] * 3
