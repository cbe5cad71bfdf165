"""Start the pose estimator, and on request the front end that feeds it."""

from typing import Any

from fusion_nodes.apps.live.launching import Launch, describe

ARGUMENTS = {
    "pairings_topic": ("", "The pairings. Empty: pairings."),
    "model": ("", "Model file (YAML), or for the patch matcher alone a mesh or a cloud."),
    "patch_matcher": ("false", "Find the pairings in point clouds or depth images."),
    "points_topic": ("", "The clouds or depth images. Empty: points."),
}


def actions(launch: Launch) -> list[Any]:
    given, model = launch.given("pose_estimator"), launch.path("model")
    pairings = launch.values["pairings_topic"] or given.get("pairings.topic", "pairings")
    named_patches = model if model.lower().endswith((".yaml", ".yml")) else ""
    overrides = {"model": named_patches, "pairings.topic": pairings}
    started = [launch.estimator("pose_estimator", overrides)]
    if launch.flag("patch_matcher"):
        model = model or launch.given("patch_matcher").get("model") or given.get("model", "")
        overrides = {"model": model, "points.topic": launch.values["points_topic"]}
        started.append(launch.node("patch_matcher", overrides, remappings=[("pairings", pairings)]))
    return [*started, *launch.viewer("pose_estimator", given.get("fixed_frame", ""))]


def generate_launch_description() -> Any:
    return describe(ARGUMENTS, actions)
