"""Start the track fuser."""

from typing import Any

from fusion_nodes.apps.live.launching import Launch, describe

ARGUMENTS = {
    "sensor_a_topic": ("", "Tracks of the first sensor. Empty: sensor_a/tracks."),
    "sensor_b_topic": ("", "Tracks of the second sensor. Empty: sensor_b/tracks."),
    "topics": ("", "Topics of inputs with other names, as NAME=TOPIC,NAME=TOPIC."),
}


def actions(launch: Launch) -> list[Any]:
    given = launch.given("track_fuser")
    sensors = given.get("sensors", ["sensor_a", "sensor_b"])
    topics = (launch.values["sensor_a_topic"], launch.values["sensor_b_topic"])
    overrides = {f"{name}.topic": topic for name, topic in zip(sensors, topics, strict=False)}
    return [
        launch.estimator("track_fuser", {**overrides, **launch.topics("topics")}),
        *launch.viewer("track_fuser", given.get("output_frame", "")),
    ]


def generate_launch_description() -> Any:
    return describe(ARGUMENTS, actions)
