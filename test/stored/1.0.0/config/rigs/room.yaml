# An example rig: the simulated room of the demo, with three cameras and two arrays.
# Metres and pixels; docs/av_localiser.md explains every key.
# For a real room, set calibration_error to about 0.02.
frame_id: room
speed_of_sound: 343.0
calibration_error: 0.0
bounds:
  min: [0.0, 0.0, 0.0]
  max: [5.33, 6.98, 2.45]
cameras:
  left:
    size: [720, 576]
    camera_matrix: [600.0, 0.0, 360.0, 0.0, 600.0, 288.0, 0.0, 0.0, 1.0]
    position: [0.2, 0.2, 2.2]
    quaternion_xyzw: [-0.746126521, 0.248103563, -0.194953533, 0.586287435]
  right:
    size: [720, 576]
    camera_matrix: [600.0, 0.0, 360.0, 0.0, 600.0, 288.0, 0.0, 0.0, 1.0]
    position: [5.13, 0.2, 2.2]
    quaternion_xyzw: [-0.745786502, -0.248796939, 0.195565778, 0.586222315]
  back:
    size: [720, 576]
    camera_matrix: [600.0, 0.0, 360.0, 0.0, 600.0, 288.0, 0.0, 0.0, 1.0]
    position: [2.66, 6.78, 2.2]
    quaternion_xyzw: [0.0, 0.803372401, -0.595476939, 0.0]
arrays:
  front:
    microphones:
      f1:
        position: [2.5, 0.05, 1.3]
        channel: 0
      f2:
        position: [2.84, 0.05, 1.3]
        channel: 1
      f3:
        position: [2.67, 0.05, 1.594448637]
        channel: 2
  side:
    microphones:
      s1:
        position: [0.05, 3.32, 1.3]
        channel: 3
      s2:
        position: [0.05, 3.66, 1.3]
        channel: 4
      s3:
        position: [0.05, 3.49, 1.594448637]
        channel: 5
