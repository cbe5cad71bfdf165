# Every parameter of pose_estimator, at its default.
/**/pose_estimator:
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
    # Model file (YAML). Empty: each pairing carries its own model patch.
    model: ""
    # Frame of the estimates, in which evidence gathers. Empty: that of the pairings.
    fixed_frame: ""
    # The object on ~/pose, while it has no rival. Empty: the first one that gives a pose.
    pose_object: ""
    # Publish this object on detected_dock_pose, while it is fixed and has no rival. Empty: none.
    dock_object: ""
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
    # Edge between the corners of each tag that no model names; it becomes the object tag_ID. 0:
    # ignore such tags. Any tags are read from tags.topic, by default detections. [m; at least 0, at
    # most 5]
    tag_size: 0.0
    # Tags were found in the rectified image, as apriltag_ros expects. Else: the raw one.
    tags_rectified: true
    # CameraInfo of the tags' image, and of that in which to give the search regions. Empty:
    # camera_info if there are tags, else none.
    camera_info_topic: ""
    # How many unmatched model patches get a search region. [at least 0, at most 2000]
    max_predictions: 10
    # batch: one robust estimate from all pairings. iekf: the paper's filter, on the pairings that
    # batch finds right. [one of batch, iekf]
    method: "batch"
    # Chance that a set of right pairings has one flagged as wrong. [at least 1e-12, at most 0.5]
    false_alarm: 0.001
    # Noise of a scene patch's point where its own is missing or zero. 0: refuse the pairing. [m; at
    # least 0, at most 1000]
    sd_position: 0.0
    # Noise of a scene patch's direction where its own is missing or zero. 0: refuse the pairing.
    # [rad; at least 0, at most 1]
    sd_direction: 0.0
    # Noise of a tag's corner, and of a pixel in a table that states none. [px; above 0, at most
    # 1000]
    sd_pixel: 0.5
    # Multiplies the standard deviations of scene patches' points. Noise that is understated is
    # scaled up without it. [at least 0.001, at most 1000]
    position_noise_scale: 1.0
    # The same for scene patches' directions. [at least 0.001, at most 1000]
    direction_noise_scale: 1.0
    # Standard deviation of a shift that all patches of a view share, as from calibration or timing.
    # Negative: from the range and the stated noise. 0 suits only a simulation. [m; at least -1, at
    # most 10]
    floor_position: -1.0
    # The same for a turn that they share. Negative: from the stated noise, up to 0.01. [rad; at
    # least -1, at most 1]
    floor_rotation: -1.0
    # Combine each view with the earlier ones, for as long as the object stands still.
    gather: false
    # How long an object is trusted not to move unseen. A gathered view's weight falls to zero over
    # this time. [s; above 0, at most 1e+09]
    gather_time: 4.0
    # How many of one patch's newest sightings are gathered. [at least 1, at most 100]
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
