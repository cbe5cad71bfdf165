"""Reconcile the size of a bag's images with their calibration's."""

from fusion_nodes.apps.inspect.draft import Draft
from fusion_nodes.apps.inspect.survey import TopicSurvey
from fusion_nodes.errors import InputError
from fusion_nodes.sensors.lens import Lens


def fits_calibration(draft: Draft, topic: TopicSurvey, info: TopicSurvey) -> bool:
    """Say whether a topic's images are those of the calibration, at some scale."""
    try:
        if topic.role == "images" and topic.size and info.lens:
            info.lens.scale_from(topic.size)
    except InputError as error:
        draft.notes.append(f"{topic.name} is left out, since {error}")
        return False
    return True


def set_image_size(draft: Draft, name: str, topic: TopicSurvey, lens: Lens) -> None:
    """Tell the localiser of resized images, also where only a detector's boxes are used."""
    size = topic.size
    if topic.role != "images":
        images = draft.survey.with_role("images")
        sizes = {each.size for each in images if each.frame == topic.frame != ""}
        size = sizes.pop() if len(sizes) == 1 else None
        if size and topic.size and (topic.size[0] > size[0] or topic.size[1] > size[1]):
            return
    if size is None or size == lens.size:
        return
    try:
        lens.scale_from(size)
    except InputError as error:
        if topic.role == "images":
            raise InputError(f"{topic.name}: {error}") from None
        draft.notes.append(f"{topic.name}: {error}")
        return
    shown = ["{} × {}".format(*each) for each in (size, lens.size)]
    reason = f"the images are {shown[0]}, and are taken as resized from the calibrated {shown[1]}"
    draft.set("av_localiser", f"{name}.detector_size", list(size), reason)
    draft.notes.append(f"{topic.name}: {reason}")
    if topic.role == "images":
        draft.set(
            "blob_extractor", f"{name}.camera_info_topic", "", "the localiser scales its blobs"
        )
