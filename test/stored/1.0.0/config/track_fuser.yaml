# Every parameter of track_fuser, at its default.
/**/track_fuser:
  ros__parameters:
    # How long to wait for a late input or transform; data that is later still is dropped. [s; at
    # least 0, at most 3600]
    max_delay: 0.3
    # An input that is silent for this long is reported, and no longer waited for. [s; at least
    # 0.05, at most 3600]
    input_timeout: 1.0
    # Live, a message that has waited this long for a busy node is shed. [s; above 0]
    max_queue_time: 1.0
    # Names of the inputs, unique in the whole system; each has parameters under its name.
    sensors: ["sensor_a", "sensor_b"]
    # Frame of the output. Empty: that of the first sensor.
    output_frame: ""
    # A frame that stands still, such as odom, to predict in. Empty: the output frame.
    fixed_frame: ""
    # The sensor against which the others' health is told. Empty: the first.
    reference_sensor: ""
    # Also publish the tracks on ~/objects, as this type. One of vision_msgs/msg/Detection3DArray,
    # autoware_perception_msgs/msg/TrackedObjects, autoware_auto_perception_msgs/msg/TrackedObjects.
    objects_type: ""
    # Publish a frame for each track.
    publish_tf: false
    # A track's frame is this, then its id.
    tf_prefix: "track_"
    # How outlines are drawn. [one of ellipse, box]
    marker_shape: "ellipse"
    # The rule that fuses ellipses. [one of mixture, mixture-exact, regular, shape-mean, mmgw-lin,
    # heuristic, mmgw-mc]
    method: "mixture"
    # How the sensors' errors are related; unknown fuses by covariance intersection. [one of
    # unknown, independent]
    correlation: "unknown"
    # A silent sensor's last tracks are predicted for this long, then dropped. [s; above 0, at most
    # 3600]
    timeout: 0.5
    # An object that is seen again within this time gets its old id. [s; at least 0, at most 3600]
    id_memory: 2.0
    # The largest squared Mahalanobis distance at which two tracks can be one object. [at least 1,
    # at most 1e+06]
    gate: 30.0
    # A scored track that only one sensor sees is held back below this existence score. [at least 0,
    # at most 1]
    min_score: 0.5
    # A lone track's score is the chance of an object this near, where other sensors look too. [m;
    # above 0, at most 1e+06]
    vague_distance: 2.0
    # How hard objects accelerate. [m/s^2; at least 0, at most 1000]
    acceleration_sd: 3.0
    # How fast objects turn. [rad/s; at least 0, at most 100]
    turn_rate_sd: 0.3
    # How fast an object may move whose velocity is neither given nor inferred yet. [m/s; above 0,
    # at most 10000]
    speed_sd: 10.0

    sensor_a:
      # Whether velocities and yaw rates are over ground, or relative to the sensor's frame. [one of
      # ground, relative]
      velocity: "ground"
      # Values that the sensor fills in without measuring them. [one of id, yaw, heading, size,
      # velocity, yaw_rate, z, score, label]
      ignore: [""]
      # Position noise, where a track gives none; 0: unset. [m; at least 0, at most 10000]
      position_sd: 0.0
      # Position noise along the line of sight that adds to position_sd, by range. [m/m; at least 0,
      # at most 10000]
      range_sd_per_metre: 0.0
      # Position noise across the line of sight that adds to position_sd, by range. [rad; at least
      # 0, at most 10000]
      bearing_sd: 0.0
      # Yaw noise, where a track gives none; 0: unset. [rad; at least 0, at most 10000]
      yaw_sd: 0.0
      # Noise of a semi-axis, where a track gives none; 0: unset. [m; at least 0, at most 10000]
      size_sd: 0.0
      # Velocity noise, where a track gives none. [m/s; at least 0, at most 10000]
      velocity_sd: 1.0
      # Yaw rate noise, where a track gives none. [rad/s; at least 0, at most 10000]
      yaw_rate_sd: 0.2
      # Noise of z and height, where a track gives none. [m; at least 1e-06, at most 10000]
      z_sd: 0.3
      # Multiplies the position's covariance, for a sensor that is overconfident. [at least 0.0001,
      # at most 1e+06]
      position_variance_scale: 1.0
      # Shifts the tracks, after correction_yaw. [m; at least -1e+06, at most 1e+06]
      correction_x: 0.0
      # Shifts the tracks, after correction_yaw. [m; at least -1e+06, at most 1e+06]
      correction_y: 0.0
      # Turns the tracks about the origin. [rad; at least -6.28319, at most 6.28319]
      correction_yaw: 0.0
      # Right and left bearing (rad), then least and greatest range (m). Empty: it is learnt. [0 or
      # 4 values]
      # field_of_view: []
      # The chance that the sensor tracks an object inside its field_of_view. [at least 0, at most
      # 0.999]
      detection_probability: 0.9
      # Whether the input carries this node's own output back; such a one is not waited for. [one of
      # detect, always, never]
      feedback: "detect"
      # Topic to read.
      topic: "sensor_a/tracks"
      # Message type of the topic. Empty: the type that it is found with.
      type: ""
      # Added to each of this sensor's stamps. [s]
      time_offset: 0.0
      # Use the time of arrival, for a sensor whose own clock is of no use.
      stamp_by_arrival: false

    sensor_b:
      # Whether velocities and yaw rates are over ground, or relative to the sensor's frame. [one of
      # ground, relative]
      velocity: "ground"
      # Values that the sensor fills in without measuring them. [one of id, yaw, heading, size,
      # velocity, yaw_rate, z, score, label]
      ignore: [""]
      # Position noise, where a track gives none; 0: unset. [m; at least 0, at most 10000]
      position_sd: 0.0
      # Position noise along the line of sight that adds to position_sd, by range. [m/m; at least 0,
      # at most 10000]
      range_sd_per_metre: 0.0
      # Position noise across the line of sight that adds to position_sd, by range. [rad; at least
      # 0, at most 10000]
      bearing_sd: 0.0
      # Yaw noise, where a track gives none; 0: unset. [rad; at least 0, at most 10000]
      yaw_sd: 0.0
      # Noise of a semi-axis, where a track gives none; 0: unset. [m; at least 0, at most 10000]
      size_sd: 0.0
      # Velocity noise, where a track gives none. [m/s; at least 0, at most 10000]
      velocity_sd: 1.0
      # Yaw rate noise, where a track gives none. [rad/s; at least 0, at most 10000]
      yaw_rate_sd: 0.2
      # Noise of z and height, where a track gives none. [m; at least 1e-06, at most 10000]
      z_sd: 0.3
      # Multiplies the position's covariance, for a sensor that is overconfident. [at least 0.0001,
      # at most 1e+06]
      position_variance_scale: 1.0
      # Shifts the tracks, after correction_yaw. [m; at least -1e+06, at most 1e+06]
      correction_x: 0.0
      # Shifts the tracks, after correction_yaw. [m; at least -1e+06, at most 1e+06]
      correction_y: 0.0
      # Turns the tracks about the origin. [rad; at least -6.28319, at most 6.28319]
      correction_yaw: 0.0
      # Right and left bearing (rad), then least and greatest range (m). Empty: it is learnt. [0 or
      # 4 values]
      # field_of_view: []
      # The chance that the sensor tracks an object inside its field_of_view. [at least 0, at most
      # 0.999]
      detection_probability: 0.9
      # Whether the input carries this node's own output back; such a one is not waited for. [one of
      # detect, always, never]
      feedback: "detect"
      # Topic to read.
      topic: "sensor_b/tracks"
      # Message type of the topic. Empty: the type that it is found with.
      type: ""
      # Added to each of this sensor's stamps. [s]
      time_offset: 0.0
      # Use the time of arrival, for a sensor whose own clock is of no use.
      stamp_by_arrival: false

    odometry:
      # Topic to read.
      topic: ""
      # Message type of the topic. Empty: the type that it is found with.
      type: ""
      # Added to each of this sensor's stamps. [s]
      time_offset: 0.0
      # Use the time of arrival, for a sensor whose own clock is of no use.
      stamp_by_arrival: false
