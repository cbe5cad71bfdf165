# The demo's departures from the defaults. The other files here list every parameter.
/**/track_fuser:
  ros__parameters:
    sensors: [sensor_a, sensor_b, lidar, front_camera]  # Two trackers, and two detectors.
    fixed_frame: map  # The vehicle turns; its pose comes on /tf.
    correlation: independent  # True of simulated sensors, and seldom of real ones.
/**/av_localiser:
  ros__parameters:
    rig: package://fusion_nodes/config/rigs/room.yaml
/**/pose_estimator:
  ros__parameters:
    model: package://fusion_nodes/config/models/part.yaml
