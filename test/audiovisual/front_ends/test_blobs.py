import array
import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from fusion_nodes.apps.cli.main import main
from fusion_nodes.audiovisual.blob_detection import BlobParameters, detect_blobs
from fusion_nodes.audiovisual.io.image_files import blobs_from_images, frame_stamps
from fusion_nodes.audiovisual.simulation.room import paper_rig
from fusion_nodes.errors import InputError
from fusion_nodes.files.rig_file import write_rig
from fusion_nodes.files.tables import read_table
from fusion_nodes.ros.common import header_message, stamp_from_time
from fusion_nodes.ros.images import IMAGE, pixels_from_image
from fusion_nodes.ros.plain import plain_factory as factory
from fusion_nodes.streams.rejections import Rejections
from test.support.driver import Driven

pytestmark = pytest.mark.filterwarnings("error")
CENTRE = (40.3, 20.7)


def spot(centre=CENTRE, width=3.0, size=(64, 48)):
    across, down = (
        np.exp(-((np.arange(n) - c) ** 2) / (2 * width**2))
        for n, c in zip(size, centre, strict=True)
    )
    return np.outer(down, across)


def image_message(pixels, encoding, padding=0, stamp=10**9):
    rows = np.ascontiguousarray(pixels).reshape(len(pixels), -1).view(np.uint8)
    rows = np.pad(rows, ((0, 0), (0, padding)), constant_values=255)
    return factory(IMAGE)(
        header=header_message(factory, stamp, "optical"),
        height=pixels.shape[0],
        width=pixels.shape[1],
        encoding=encoding,
        is_bigendian=int(pixels.dtype.byteorder == ">"),
        step=rows.shape[1],
        data=array.array("B", rows.tobytes()),
    )


def test_centres_are_finer_than_a_pixel_and_the_strongest_is_first():
    blobs = detect_blobs(spot((10, 30), 2.0) + spot())
    assert blobs.pixels == pytest.approx(np.array([CENTRE, (10, 30)]), abs=0.03)
    assert len(detect_blobs(spot((10, 30), 2.0) + spot(), BlobParameters(max_blobs=1))) == 1


def test_covariance_matches_the_scatter_under_noise():
    random, exact = np.random.default_rng(0), BlobParameters(pixel_floor=1e-3)
    scores = []
    for centre in CENTRE + random.random((200, 2)):
        blobs = detect_blobs(spot(centre) + random.normal(0, 0.05, (48, 64)), exact)
        error = blobs.pixels[0] - centre
        scores.append(error @ np.linalg.solve(blobs.covariances[0], error))
    assert 1.6 < np.mean(scores) < 2.5


@pytest.mark.parametrize("u", [-2.0, 0.0, 2.0])
def test_blob_cut_by_the_border_is_less_sure_across_it(u):
    blobs = detect_blobs(spot((u, 20), 5.0))
    (across, _), (_, along) = blobs.covariances[0]
    assert abs(blobs.pixels[0, 0] - u) < 2 * np.sqrt(across) and along < 0.1


def test_hot_pixels_windows_and_darkness_give_nothing():
    image = np.zeros((48, 64), np.uint8)
    assert len(detect_blobs(image)) == 0
    image[3, 3] = image[20:, 30:] = 255
    assert len(detect_blobs(image)) == 0


def test_dark_and_coloured_targets():
    image = np.dstack([spot() + spot((10, 10)), spot((10, 10)), spot((10, 10))])
    assert detect_blobs(image, BlobParameters("red")).pixels == pytest.approx(
        np.array([CENTRE]), abs=0.03
    )
    assert len(detect_blobs(image, BlobParameters("blue"))) == 0
    assert detect_blobs(1 - spot(), BlobParameters("dark")).pixels[0] == pytest.approx(
        CENTRE, abs=0.03
    )
    with pytest.raises(InputError, match="grey"):
        detect_blobs(spot(), BlobParameters("red"))


@given(
    arrays.arrays(
        st.sampled_from([np.float64, np.float32, np.uint8, np.int32, np.bool_]),
        st.tuples(st.integers(0, 9), st.integers(0, 9), st.sampled_from([1, 3])),
    ),
    st.sampled_from(["bright", "dark"]),
)
def test_any_pixels_give_valid_blobs(image, target):
    blobs = detect_blobs(image, BlobParameters(target, min_area=1, max_share=1.0))
    assert ((blobs.pixels > -1e-6) & (blobs.pixels < 8.001)).all()
    assert (np.linalg.eigvalsh(blobs.covariances) > 0).all()


def _encoded(encoding):
    grey, dark = (255 * spot()).astype(np.uint8), np.zeros((48, 64), np.uint8)
    mosaic = dark.copy()
    mosaic[1::2, ::2] = grey[1::2, ::2]
    return {
        "mono8": (grey, "bright"),
        "mono16": ((65535 * spot()).astype(">u2"), "bright"),
        "16UC1": ((65535 * spot()).astype("<u2"), "bright"),
        "32FC1": (spot().astype("<f4"), "bright"),
        "rgb8": (np.dstack([grey, dark, dark]), "red"),
        "bgr8": (np.dstack([dark, dark, grey]), "red"),
        "bgra8": (np.dstack([grey, dark, dark, dark + 255]), "blue"),
        "yuv422": (np.dstack([dark + 128, grey]), "bright"),
        "yuv422_yuy2": (np.dstack([grey, dark + 128]), "bright"),
        "bayer_rggb8": (grey, "bright"),
        "bayer_gbrg8": (mosaic, "red"),
    }[encoding]


@pytest.mark.parametrize(
    "encoding",
    "mono8 mono16 16UC1 32FC1 rgb8 bgr8 bgra8 yuv422 yuv422_yuy2 bayer_rggb8 bayer_gbrg8".split(),  # noqa: SIM905
)
def test_encodings_with_padded_rows(encoding):
    pixels, target = _encoded(encoding)
    blobs = detect_blobs(
        pixels_from_image(image_message(pixels, encoding, padding=3)), BlobParameters(target)
    )
    assert blobs.pixels == pytest.approx(np.array([CENTRE]), abs=0.1)


SIZES = st.integers(0, 6) | st.just(2**32 - 1)


@given(
    SIZES,
    SIZES,
    SIZES,
    st.sampled_from(["mono8", "bgr16", "64FC3", "bayer_bggr8", "uyvy", "x"]),
    st.binary(min_size=40, max_size=900),
)
def test_any_message_gives_blobs_or_a_reason(height, width, step, encoding, data):
    message = factory(IMAGE)(height=height, width=width, step=step, encoding=encoding, data=data)
    with contextlib.suppress(InputError):
        assert np.isfinite(
            detect_blobs(pixels_from_image(message), BlobParameters(max_share=1.0)).pixels
        ).all()


def test_node_answers_every_image_and_survives_a_bad_one():
    pipeline = Driven("blob_extractor", {"rectified": True, "image.time_offset": 1})
    grey = _encoded("mono8")[0]
    assert pipeline.receive("image", image_message(grey, "rgb8")) == []
    assert "shorter" in pipeline.rejections.lines()[0]
    ((topic, found),) = pipeline.receive("image", image_message(grey, "mono8"))
    assert (topic, found.header.frame_id, found.rectified) == ("blobs", "optical", True)
    assert stamp_from_time(found.header.stamp) == 2 * 10**9
    assert (found.blobs[0].u, found.blobs[0].v) == pytest.approx(CENTRE, abs=0.05)
    assert len(pipeline.receive("image", image_message(0 * grey, "mono8"))[0][1].blobs) == 0


def test_one_node_serves_several_cameras():
    pipeline = Driven("blob_extractor", {"cameras": ["left", "right"]})
    message = image_message(_encoded("mono8")[0], "mono8")
    assert [topic for topic, _ in pipeline.receive("right/image", message)] == ["right/blobs"]


@pytest.mark.parametrize(
    ("names", "stamps"),
    [
        (["cam2_10", "cam2_9", "cam2_12"], [0, 40_000_000, 120_000_000]),
        (["1700000000.25", "1700000001"], [1_700_000_000_250_000_000, 1_700_000_001 * 10**9]),
        (["1700000000000000001"], [1_700_000_000_000_000_001]),
        (["000000", "000040", "000080"], [0, 40_000_000, 80_000_000]),
        (["t133", "t167", "t200"], [133_000_000, 167_000_000, 200_000_000]),
        (["0", "33333"], [0, 33_333_000]),
        (["1700000000250"], [1_700_000_000_250_000_000]),
    ],
)
def test_frames_are_timed_by_their_names(tmp_path, names, stamps):
    for name in [*names, "._7"]:
        (tmp_path / f"{name}.PNG").touch()
    assert [stamp for stamp, _ in frame_stamps({"eye": tmp_path})["eye"]] == stamps


def test_localise_finds_a_lamp_in_folders_of_images(tmp_path):
    pillow, rig, lamp = pytest.importorskip("PIL.Image"), paper_rig(), (3.0, 3.2, 1.4)
    write_rig(rig, tmp_path / "rig.yaml")
    for (name, camera), suffix in zip(rig.cameras.items(), ("png", "jpg", "pgm"), strict=True):
        (tmp_path / name).mkdir()
        picture = pillow.fromarray(
            (255 * spot(camera.project(lamp), 3, (720, 576))).astype(np.uint8)
        )
        picture.save(tmp_path / name / f"1.{suffix}")
    (tmp_path / "left" / "2.png").write_bytes((tmp_path / "left" / "1.png").read_bytes()[:200])
    folders, rejections = [f"{name}={tmp_path / name}" for name in rig.cameras], Rejections()
    assert len(list(blobs_from_images(rig, folders, rejections=rejections))) == 3
    assert "damaged" in rejections.lines()[0]
    flags = [word for folder in folders for word in ("--images", folder)]
    output = tmp_path / "positions.csv"
    assert (
        main(
            [
                "localise",
                "--rig",
                str(tmp_path / "rig.yaml"),
                *flags,
                "--no-filter",
                "-o",
                str(output),
            ]
        )
        == 0
    )
    assert read_table(output).vectors("xyz") == pytest.approx(np.array([lamp]), abs=0.002)
