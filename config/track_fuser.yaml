# Every parameter of track_fuser, at its default.
/**/track_fuser:
  ros__parameters:
    # How long to wait for a late input or transform, unless it is known to take longer. [s; at
    # least 0, at most 3600]
    max_delay: 0.3
    # An input that is silent for this long is reported, and no longer waited for. [s; at least
    # 0.05, at most 3600]
    input_timeout: 1.0
    # Wait for an input as long as it has lately taken, up to input_timeout.
    learn_latency: true
    # Be a lifecycle node, as for Nav2's manager: take input only while active.
    managed: false
    # Live, the longest that a message waits for a busy node, which sheds whole steps. [s; above 0]
    max_queue_time: 1.0
    # Names of the inputs, unique on the robot; each has parameters under its name.
    sensors: ["sensor_a", "sensor_b"]
    # Frame of the output. Empty: that of the first sensor.
    output_frame: ""
    # A frame that stands still, such as odom, to predict in. Empty: the output frame.
    fixed_frame: ""
    # Publish at this rate, predicted to the present, and wait for no sensor. 0: at each stamp. [Hz;
    # at least 0, at most 1000]
    rate: 0.0
    # The frame of the footprint and of ~/obstacles.
    robot_frame: "base_link"
    # The robot's outline as Nav2 takes it, [[x, y], ...]. What lies in it is left out.
    footprint: ""
    # The footprint of a round robot; 0: none. [m; at least 0, at most 100]
    robot_radius: 0.0
    # Publish only objects with these labels, or with none. Empty: all.
    labels: [""]
    # Also publish the tracks on ~/objects, as this type. One of vision_msgs/msg/Detection3DArray,
    # autoware_perception_msgs/msg/TrackedObjects, autoware_auto_perception_msgs/msg/TrackedObjects.
    objects_type: ""
    # Publish a frame for each track.
    publish_tf: false
    # A track's frame is this, then its id.
    tf_prefix: "track_"
    # How outlines are drawn. [one of ellipse, box]
    marker_shape: "ellipse"
    # Publish people_msgs/People on people.
    publish_people: false
    # Publish each object's outline as a PointCloud2 on ~/obstacles, for Nav2.
    publish_obstacles: false
    # How far ahead an obstacle is swept. [s; at least 0, at most 60]
    obstacle_horizon: 1.0
    # Between obstacle points; at most the costmap's resolution. [m; at least 0.001]
    obstacle_spacing: 0.05
    # The height of obstacle points in robot_frame. [m]
    obstacle_z: 0.3
    # The rule that fuses ellipses. [one of mixture, mixture-exact, regular, shape-mean, mmgw-lin,
    # heuristic, mmgw-mc]
    method: "mixture"
    # How the sensors' errors are related; unknown fuses by covariance intersection. [one of
    # unknown, independent]
    correlation: "unknown"
    # What nobody reports is predicted this long, or 2.5 periods of a slower sensor. [s; above 0, at
    # most 3600]
    timeout: 0.5
    # An object that is seen again within this time gets its old id. [s; at least 0, at most 3600]
    id_memory: 2.0
    # The largest squared Mahalanobis distance at which two tracks can be one object. [at least 1,
    # at most 1e+06]
    gate: 30.0
    # A scored track that only one sensor sees is held back below this existence score. [at least 0,
    # at most 1]
    min_score: 0.5
    # How hard vehicles accelerate; people reach a third. [m/s^2; at least 0, at most 1000]
    acceleration_sd: 3.0
    # How fast objects turn. [rad/s; at least 0, at most 100]
    turn_rate_sd: 0.3
    # How fast an object may move whose velocity is neither given nor inferred yet. [m/s; above 0,
    # at most 10000]
    speed_sd: 10.0
    # How far apart detected points of no known class may lie on one object; 0: it is a point. [m;
    # at least 0, at most 1000]
    object_radius: 0.0
    # Correct each sensor's mounting, clock and noise by what the data show.
    correct_sensors: true
    # A sensor whose mounting and clock are taken as right. Empty: most sensors are.
    reference_sensor: ""

    sensor_a:
      # Topic to read.
      topic: "sensor_a/tracks"
      # Message type of the topic. Empty: the type that it is found with.
      type: ""
      # Added to each of this sensor's stamps. [s]
      time_offset: 0.0
      # Use the time of arrival, for a sensor whose own clock is of no use.
      stamp_by_arrival: false
      # Whether the input carries this node's own output back; such a one is not waited for. [one of
      # detect, always, never]
      feedback: "detect"
      # Whether the input is another robot's. detect: if it is a fuser in another namespace. [one of
      # detect, always, never]
      peer: "detect"
      # The label of what the sensor does not label, such as person.
      label: ""
      # CameraInfo for image boxes. Empty: camera_info beside the sensor's topic.
      camera_info_topic: ""
      # Whether image boxes are of the rectified image.
      rectified: false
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
      # Doppler noise, where none is given. [m/s; at least 1e-06, at most 10000]
      range_rate_sd: 0.2
      # Noise of an image box's edges, as a share of its size. [at least 0.0001, at most 10]
      box_sd: 0.06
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
      # How far its stamps may be off, as with a guessed time_offset; 0: likely not at all. [s; at
      # least 0, at most 1]
      clock_sd: 0.0
      # Right and left bearing (rad), then least and greatest range (m). Empty: it is learnt. [0 or
      # 4 values]
      # field_of_view: []
      # The chance that the sensor reports an object that it has in clear view. [at least 0, at most
      # 0.999]
      detection_probability: 0.9
      # False detections in each list. Above 0, those with no score wait to be confirmed. [at least
      # 0, at most 10000]
      clutter: 0.0
      # Multiplies the log-odds of its scores, to calibrate them. [at least 0, at most 1000]
      score_gain: 1.0
      # Then adds to them. [at least -1000, at most 1000]
      score_offset: 0.0
      # No other sensor's silence counts against what it reports.
      trusted: false

    sensor_b:
      # Topic to read.
      topic: "sensor_b/tracks"
      # Message type of the topic. Empty: the type that it is found with.
      type: ""
      # Added to each of this sensor's stamps. [s]
      time_offset: 0.0
      # Use the time of arrival, for a sensor whose own clock is of no use.
      stamp_by_arrival: false
      # Whether the input carries this node's own output back; such a one is not waited for. [one of
      # detect, always, never]
      feedback: "detect"
      # Whether the input is another robot's. detect: if it is a fuser in another namespace. [one of
      # detect, always, never]
      peer: "detect"
      # The label of what the sensor does not label, such as person.
      label: ""
      # CameraInfo for image boxes. Empty: camera_info beside the sensor's topic.
      camera_info_topic: ""
      # Whether image boxes are of the rectified image.
      rectified: false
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
      # Doppler noise, where none is given. [m/s; at least 1e-06, at most 10000]
      range_rate_sd: 0.2
      # Noise of an image box's edges, as a share of its size. [at least 0.0001, at most 10]
      box_sd: 0.06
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
      # How far its stamps may be off, as with a guessed time_offset; 0: likely not at all. [s; at
      # least 0, at most 1]
      clock_sd: 0.0
      # Right and left bearing (rad), then least and greatest range (m). Empty: it is learnt. [0 or
      # 4 values]
      # field_of_view: []
      # The chance that the sensor reports an object that it has in clear view. [at least 0, at most
      # 0.999]
      detection_probability: 0.9
      # False detections in each list. Above 0, those with no score wait to be confirmed. [at least
      # 0, at most 10000]
      clutter: 0.0
      # Multiplies the log-odds of its scores, to calibrate them. [at least 0, at most 1000]
      score_gain: 1.0
      # Then adds to them. [at least -1000, at most 1000]
      score_offset: 0.0
      # No other sensor's silence counts against what it reports.
      trusted: false

    odometry:
      # Topic to read.
      topic: ""
      # Message type of the topic. Empty: the type that it is found with.
      type: ""
      # Added to each of this sensor's stamps. [s]
      time_offset: 0.0
      # Use the time of arrival, for a sensor whose own clock is of no use.
      stamp_by_arrival: false
