import dataclasses

import numpy as np
import pytest

from fusion_nodes.audiovisual.core.measurements import Blobs
from fusion_nodes.audiovisual.core.paper_mapping import (
    AudioDomain,
    Estimates,
    VideoDomain,
    map_to_domain,
    map_to_position,
)
from fusion_nodes.audiovisual.core.paper_methods import (
    PAPER_METHODS,
    PaperLocaliser,
    RunningVariance,
    fuse,
    fuse_in_domain,
)
from fusion_nodes.audiovisual.simulation.room import (
    SAMPLE,
    RoomNoise,
    hear,
    paper_rig,
    see,
    simulate_room,
)
from fusion_nodes.geometry.gaussians import squared_mahalanobis
from fusion_nodes.sensors.lens import Lens

RIG = paper_rig()
AUDIO, VIDEO = AudioDomain(RIG, RIG.pairs), VideoDomain.of(RIG, list(RIG.cameras))
PLACE = np.array([[2.2, 3.9, 1.6]])
QUIET = RoomNoise(pixel_sd=1e-3, delay_sd=1e-9)


def exact(domain):
    variance = SAMPLE**2 if domain is AUDIO else 5.0
    return Estimates(domain.measure(PLACE), variance * np.eye(6)[None])


def frame(rig=RIG):
    random = np.random.default_rng(0)
    return see(rig, PLACE, QUIET, random), list(hear(rig, PLACE[0], QUIET, random).values())


@pytest.mark.parametrize("domain", [AUDIO, VIDEO])
def test_jacobians_match_finite_differences(domain):
    steps = 1e-6 * np.eye(3)
    slopes = (domain.measure(PLACE + steps) - domain.measure(PLACE - steps)).T / 2e-6
    np.testing.assert_allclose(domain.jacobian(PLACE)[0], slopes, atol=1e-7 * np.abs(slopes).max())


def test_corrected_equation_7_is_exact_on_exact_pixels():
    np.testing.assert_allclose(VIDEO.first_guess(exact(VIDEO)), PLACE)


@pytest.mark.parametrize("domain", [AUDIO, VIDEO])
def test_mapping_there_and_back_changes_nothing(domain):
    position = map_to_position(domain, exact(domain))
    np.testing.assert_allclose(position.means, PLACE, atol=1e-5)
    inverse = np.linalg.pinv(domain.jacobian(position.means)[0])
    back = inverse @ map_to_domain(domain, position).covariances[0] @ inverse.T
    np.testing.assert_allclose(back, position.covariances[0], atol=1e-12)


def test_the_three_fusions_all_give_equation_1():
    audio, video = (map_to_position(domain, exact(domain)) for domain in (AUDIO, VIDEO))
    expected = np.linalg.inv(np.linalg.inv(audio.covariances) + np.linalg.inv(video.covariances))
    for fused in (
        fuse(audio, video),
        fuse_in_domain(AUDIO, exact(AUDIO), video),
        fuse_in_domain(VIDEO, exact(VIDEO), audio),
    ):
        np.testing.assert_allclose(fused.covariances, expected, atol=1e-9)


def test_running_variance_measures_noise_and_not_motion():
    random, running = np.random.default_rng(0), RunningVariance()
    delays = np.arange(1000)[:, None] + random.normal(0, [1, 3], (1000, 2))
    variances = np.array([running.add([("a", "b"), ("a", "c")], row) for row in delays])
    assert not variances[:4].any()
    np.testing.assert_allclose(variances[25:].mean(axis=0), [1, 9], rtol=0.12)


@pytest.mark.parametrize("method", PAPER_METHODS)
def test_a_walker_is_followed_with_an_honest_covariance(method):
    localiser, nees = PaperLocaliser(RIG, method), []
    for step in simulate_room(RIG, 6):
        position, covariance = localiser.locate(step.blobs, list(step.delays.values()))
        nees.append(squared_mahalanobis(position - step.positions[0], covariance))
    assert np.mean(nees) == pytest.approx(3, abs=0.6)


@pytest.mark.parametrize("method", PAPER_METHODS)
def test_one_sense_answers_alone_but_half_of_each_does_not(method):
    blobs, delays = frame()
    for given in ((blobs[:2], delays[:1]), (blobs[:1], delays)):
        position, _ = PaperLocaliser(RIG, method).locate(*given)
        np.testing.assert_allclose(position, PLACE[0], atol=1e-3)
    assert PaperLocaliser(RIG, method).locate(blobs[:1], delays[:1]) is None
    assert PaperLocaliser(RIG, method).locate([Blobs.empty("left")], []) is None


def test_lens_distortion_is_removed():
    lens = Lens.pinhole((720, 576), 600.0, -0.3)
    cameras = {name: dataclasses.replace(camera, lens=lens) for name, camera in RIG.cameras.items()}
    rig = dataclasses.replace(RIG, cameras=cameras)
    position, _ = PaperLocaliser(rig, "position").locate(frame(rig)[0], [])
    np.testing.assert_allclose(position, PLACE[0], atol=1e-4)


def test_rays_that_meet_behind_the_cameras_give_no_position():
    behind = np.array([[2.66, -4.0, 3.0]])
    blobs = [
        Blobs(name, RIG.cameras[name].project(behind), np.eye(2)[None])
        for name in ("left", "right")
    ]
    assert PaperLocaliser(RIG, "position").locate(blobs, []) is None


@pytest.mark.parametrize("method", PAPER_METHODS)
def test_wildly_unequal_variances_give_a_sound_answer_or_none(method):
    random, answers = np.random.default_rng(0), []
    for _ in range(40):
        blobs, delays = frame()
        for image in blobs:
            image.covariances[0] = np.diag(random.choice([1e-20, 5, 5, 1e12], 2))
        for window in delays:
            window.variances[:] = random.choice([1e-28, 1e-10, 1e-10, 1e12], 3)
        answers.append(PaperLocaliser(RIG, method).locate(blobs, delays))
    covariances = [answer[1] for answer in answers if answer is not None]
    assert len(covariances) > 10
    assert np.linalg.eigvalsh(covariances).min() > 0
