# Every parameter of pose_estimator, at its default.
/**/pose_estimator:
  ros__parameters:
    # How long to wait for a late input or transform; data that is later still is dropped. [s; at
    # least 0, at most 3600]
    max_delay: 0.3
    # An input that is silent for this long is reported, and no longer waited for. [s; at least
    # 0.05, at most 3600]
    input_timeout: 1.0
    # Live, a message that has waited this long for a busy node is shed. [s; above 0]
    max_queue_time: 1.0
    # Model file (YAML). Empty: each pairing carries its own model patch.
    model: ""
    # Frame of the estimates, in which evidence gathers. Empty: that of the pairings.
    fixed_frame: ""
    # The object that ~/pose carries. Empty: the first one that gives a pose.
    pose_object: ""
    # Publish each object on /tf, unless it has a rival or a free motion.
    publish_tf: false
    # Publish on /tf even while a motion is free.
    tf_when_free: false
    # Put before an object's name to make the name of its frame.
    tf_prefix: ""
    # Publish this frame's pose in map_frame on ~/robot_pose, from each model that has a place.
    # Empty: do not.
    robot_frame: ""
    # The frame that the models' places are given in.
    map_frame: "map"
    # CameraInfo of an image in which to give the search regions too. Empty: none.
    camera_info_topic: ""
    # How many unmatched model patches get a search region. [at least 0, at most 2000]
    max_predictions: 10
    # batch: one robust estimate from all pairings. iekf: the paper's filter, which trusts every
    # pairing and reports no rivals. [one of batch, iekf]
    method: "batch"
    # Chance that a set of right pairings has one flagged as wrong. [at least 1e-12, at most 0.5]
    false_alarm: 0.001
    # Noise of a scene patch's point where its own is missing or zero. 0: refuse the pairing. [m; at
    # least 0, at most 1000]
    sd_position: 0.0
    # Noise of a scene patch's direction where its own is missing or zero. 0: refuse the pairing.
    # [rad; at least 0, at most 1]
    sd_direction: 0.0
    # Multiplies the standard deviations of scene patches' points; sensor health suggests it. [at
    # least 0.001, at most 1000]
    position_noise_scale: 1.0
    # The same for scene patches' directions. [at least 0.001, at most 1000]
    direction_noise_scale: 1.0
    # Noise floor: standard deviation of a shift that all patches share, as from calibration or
    # timing. About 0.01 suits a hand-held depth camera. [m; at least 0, at most 10]
    floor_position: 0.0
    # Noise floor: standard deviation of a turn that all patches share. About 0.01 suits a hand-held
    # depth camera. [rad; at least 0, at most 1]
    floor_rotation: 0.0
    # Combine each view with the earlier ones, for as long as the object stands still.
    gather: false
    # How many of one patch's newest sightings are gathered. 1 suits an object that may creep, or a
    # sensor that repeats its errors. [at least 1, at most 100]
    gather_repeats: 10

    pairings:
      # Topic to read.
      topic: "pairings"
      # Message type of the topic. Empty: the type that it is found with.
      type: ""
      # Added to each of this sensor's stamps. [s]
      time_offset: 0.0
      # Use the time of arrival, for a sensor whose own clock is of no use.
      stamp_by_arrival: false
