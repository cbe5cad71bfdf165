"""Where did it fail? A scene's player, its timeline, its errors and its worst moments."""

from fusion_nodes.apps.report.content import CORRECTED, ReportScene
from fusion_nodes.apps.report.failures import ERROR, MISSED, Moment
from fusion_nodes.apps.report.measures import LENGTHS
from fusion_nodes.apps.report.page.markup import Html, joined, notes, table, tag
from fusion_nodes.apps.report.page.playback import legend, time_of
from fusion_nodes.streams.stamps import format_stamp

_MAX_LANES, _MAX_IMAGES = 12, 6
_KEYS = (
    "Click an object to read its numbers, with their 95% limits. Drag or use the arrow keys to "
    "pan; double-click, + and − zoom; 0 fits; comma and full stop step in time."
)


def player(scene: ReportScene, number: int) -> Html:
    about = [
        f"Time counts from the stamp {format_stamp(scene.stamps[0])} s. Filled areas are 95% "
        f"position regions{'; red rings mark what is missed or false' * bool(scene.scores)}. "
        + _KEYS
    ]
    if any(layer.role == CORRECTED for layer in scene.layers):
        about.append(
            "A corrected sensor is drawn dotted, moved by the fuser's estimate of that time."
        )
    if scene.every > 1:
        about.append(f"The player shows one frame in {scene.every}; the scores use all.")
    view = tag("canvas", class_="view", tabindex=0, role="application", aria_label="The scene")
    return tag(
        "section",
        tag("h3", scene.title),
        notes(*about, *scene.notes),
        _legend(scene),
        tag("div", view, _controls(scene), _side(scene), class_="stage"),
        tag("p", class_="caption"),
        _timeline(scene),
        _errors(scene),
        class_="scene",
        id=f"scene-{number}",
    )


def _legend(scene: ReportScene) -> Html:
    labels = (
        tag(
            "label",
            tag("input", type="checkbox", **{"checked": ""} if layer.is_shown else {}),
            tag(
                "span",
                class_=f"swatch {each['role']}",
                style=f"color:{each['colour'] or 'inherit'}",
            ),
            each["name"],
        )
        for each, layer in zip(legend(scene.layers), scene.layers, strict=True)
    )
    return tag("div", *labels, class_="legend")


def _side(scene: ReportScene) -> Html:
    cameras = [(number, layer) for number, layer in enumerate(scene.layers) if layer.image]
    images = (
        tag(
            "figure",
            tag(
                "canvas",
                class_="image",
                data_layer=n,
                style="aspect-ratio:{}/{}".format(*each.image or ()),
            ),
            tag("figcaption", f"Boxes in the image of {each.name}", class_="note"),
        )
        for n, each in cameras[:_MAX_IMAGES]
    )
    choice = tag("select", class_="object", aria_label="Object", autocomplete="off")
    follow = tag("label", tag("input", type="checkbox", class_="follow"), "Follow")
    readout = tag("dl", class_="readout")
    return tag("aside", tag("div", choice, follow, class_="choice"), readout, *images)


def _controls(scene: ReportScene) -> Html:
    last = len(scene.stamps) - 1
    speeds = [tag("option", "¼×", value=0.25), tag("option", "1×", value=1, selected="")]
    speeds.append(tag("option", "4×", value=4))
    planes = (tag("option", name) for name in ("x–y", "x–z", "y–z"))
    return tag(
        "div",
        tag("button", "Play", class_="play"),
        tag("input", type="range", min=0, max=last, value=last // 2, aria_label="Time"),
        tag("output"),
        tag("select", *speeds, class_="speed", aria_label="Speed"),
        tag("select", *planes, class_="plane", aria_label="View") if scene.kind != "tracks" else "",
        tag("button", "+", class_="in", aria_label="Zoom in"),
        tag("button", "−", class_="out", aria_label="Zoom out"),
        tag("button", "Fit", class_="fit"),
        class_="controls",
    )


def _timeline(scene: ReportScene) -> Html:
    """Draw the lanes that are marked for the longest."""
    lanes, span = scene.lanes, max(time_of(scene, scene.stamps[-1]), 1e-3)
    busiest = sorted(lanes, key=lambda name: sum(start - end for start, end in lanes[name]))

    def mark(name: str, stamps: list[int]) -> Html:
        start, end = (time_of(scene, stamp) for stamp in stamps)
        place = f"left:{100 * start / span:.2f}%;width:{100 * (end - start) / span:.2f}%"
        return tag("i", style=place, title=f"{name}: {start:.2f} to {end:.2f} s")

    rows = (
        joined(
            [tag("span", name), tag("div", *(mark(name, s) for s in lanes[name]), class_="lane")]
        )
        for name in sorted(busiest[:_MAX_LANES])
    )
    rest = [f"{len(lanes) - _MAX_LANES} briefer lanes are left out."] * (len(lanes) > _MAX_LANES)
    return joined([tag("div", *rows, class_="timeline"), notes(*rest)]) if lanes else Html()


def _errors(scene: ReportScene) -> Html:
    failures = scene.failures
    if not scene.scores:
        return notes(scene.unscored)
    key = (
        "Each dot is one estimate: red if the truth lies outside its 95% region. Grey is the "
        "position region's longest semi-axis, where it fits. The bars below count missed and false "
        "objects. Click a dot or a bar to go there."
    )
    if len(failures.dots) < failures.total:
        key += f" Of {failures.total} errors, the {len(failures.dots)} local extremes are drawn."
    chart = tag("canvas", class_="chart", role="img", aria_label="Error over time")
    over_time = tag("div", tag("h4", "Position error over time"), chart, notes(key))
    worst = table(
        ["Time", "Object", "What"], (_moment(scene, each) for each in failures.worst), "worst"
    )
    return tag(
        "div",
        over_time if len(scene.stamps) > 1 else "",
        tag("div", tag("h4", "Worst moments"), worst),
        class_="errors",
    )


def _moment(scene: ReportScene, moment: Moment) -> list[str]:
    fault, stamp, name, size, is_false = moment
    what = f"{fault} in {size} frame{'s' * (size > 1)}"
    if fault == ERROR:
        length = LENGTHS[scene.kind].text(size)
        what = f"false, {length} from a missed one" if is_false else f"off by {length}"
    time = time_of(scene, stamp)
    button = tag(
        "button", f"{time:.2f} s", data_time=time, data_id=name, data_fault=fault, data_size=size
    )
    return [button, ("true " * (fault == MISSED) + (name or "object")), what]
