"""The fit's shortcuts give what the textbook's Kalman update gives."""

import numpy as np
import pytest

from fusion_nodes.audiovisual import Blobs, Camera, Lens, Rig
from fusion_nodes.audiovisual.core.filter.fitting import Priors, fit, posteriors
from fusion_nodes.audiovisual.core.filter.modes import Chart
from fusion_nodes.audiovisual.core.observations import Sightings
from fusion_nodes.tracking import kalman


@pytest.mark.parametrize("most_steps", [0, 3])
@pytest.mark.parametrize("count", [1, 3, 9])
def test_few_and_many_blobs_update_a_sharp_track_as_a_kalman_filter_does(count, most_steps):
    random, lens = np.random.default_rng(count), Lens.pinhole((640, 480), 500)
    places = [(4 * np.cos(turn), 4 * np.sin(turn), 1) for turn in range(count)]
    cameras = {str(n): Camera.looking_at(lens, own, (0, 0, 0)) for n, own in enumerate(places)}
    centre, spread = np.zeros((1, 7)), 1e-4 * (np.eye(7) + 0.3)[None]
    innovations = random.normal(0, 0.8, (count, 2))
    images = [
        Blobs(name, camera.project(centre[:, :3]) + own, np.eye(2)[None])
        for (name, camera), own in zip(cameras.items(), innovations, strict=True)
    ]
    scan, detection = Sightings(Rig("room", cameras), images), np.full((1, count), 0.9)
    priors = Priors(Chart(centre, np.zeros((1, 3)), np.array(places[:1])), centre, spread)
    start = centre[:, :3], spread[:, :3, :3]
    fits = fit(scan, priors, np.arange(count)[None], detection, *start, most_steps)
    means, covariances, likelihood = posteriors(fits.rows, fits.values, centre, spread)

    jacobian, noise = np.zeros((2 * count, 7)), np.eye(2 * count)
    jacobian[:, :3] = np.vstack([camera.jacobian(np.zeros(3)) for camera in cameras.values()])
    expected = kalman.update(centre, spread, innovations.reshape(1, -1), jacobian, noise)
    assert means == pytest.approx(expected.means, abs=1e-4)
    assert covariances == pytest.approx(expected.covariances, abs=1e-6)
    spreads = kalman.innovation_covariances(spread, jacobian, noise)
    density = kalman.log_likelihoods(innovations.reshape(1, -1), spreads)
    odds = np.log(0.95 * 0.9 * 2 * np.pi * scan.odds).sum()
    assert fits.constant + likelihood == pytest.approx(density + odds, abs=0.02 * count)
