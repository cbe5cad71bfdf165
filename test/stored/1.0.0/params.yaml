track_fuser:
  ros__parameters:
    sensors: [sensor_a, sensor_b]
av_localiser:
  ros__parameters:
    rig: rig.yaml
pose_estimator:
  ros__parameters:
    model: model.yaml
