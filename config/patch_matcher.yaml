# Every parameter of patch_matcher, at its default.
/**/patch_matcher:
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
    # What to look for: a mesh (STL, OBJ, PLY, DAE, GLB), a cloud (PLY, PCD, XYZ), a model file
    # (YAML), or a folder of meshes. Required.
    model: ""
    # The object's name, or which of several objects to look for. Empty: the file's name, or all
    # objects.
    object: ""
    # CameraInfo of a depth image. Empty: camera_info beside the image's topic.
    camera_info_topic: ""
    # Publish each FIXED instance on /tf, as OBJECT_ID.
    publish_tf: true
    # Put before the name of each instance's frame.
    tf_prefix: ""
    # Metres in one unit of a mesh or cloud model: 0.001 for millimetres. [at least 1e-09, at most
    # 1e+06]
    model_scale: 1.0
    # x, y, z of the sensor that took a model cloud, after scaling. Empty: as the file says, else
    # the origin, unless the cloud is a whole object. [m; at least -1e+09, at most 1e+09, 0 or 3
    # values]
    # model_viewpoint: []
    # x, y, z of the sensor in the scene cloud's frame. Empty: as the file says, else the origin.
    # [m; at least -1e+09, at most 1e+09, 0 or 3 values]
    # viewpoint: []
    # Look only inside this box of the scene cloud's frame: least x, y, z, then greatest x, y, z.
    # Empty: everywhere. [m; at least -1e+09, at most 1e+09, 0 or 6 values]
    # crop_box: []
    # Share of a whole model's camera-facing surface that the scene must show. Lower it for a part
    # that is largely hidden, at the risk of finding one that is not there. [at least 0.05, at most
    # 1]
    min_seen: 0.3
    # How much of the scan may contradict the model, as a share of what agrees; a sensor that
    # smooths its image is allowed up to 0.15 more. Raise it if the part differs from its model. [at
    # least 0, at most 10]
    max_clashes: 0.015
    # Follow each instance from its last pose, and search only for new or lost ones.
    use_last_pose: true
    # While all instances are followed, what has changed is searched this often for new ones. [s; at
    # least 0, at most 1e+09]
    search_period: 1.0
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
    # Whether a depth image is already free of the distortion in its calibration. Unless given, it
    # is false for files, and for a topic that is named raw but not rect.
    depth_rectified: true
    # One step of a depth image. 0: 0.001 for 16UC1 and 1 for 32FC1. [m; at least 0, at most 10]
    depth_unit: 0.0

    points:
      # Topic to read.
      topic: "points"
      # Message type of the topic. Empty: the type that it is found with.
      type: ""
      # Added to each of this sensor's stamps. [s]
      time_offset: 0.0
      # Use the time of arrival, for a sensor whose own clock is of no use.
      stamp_by_arrival: false

    colour:
      # Topic to read.
      topic: ""
      # Message type of the topic. Empty: the type that it is found with.
      type: ""
      # Added to each of this sensor's stamps. [s]
      time_offset: 0.0
      # Use the time of arrival, for a sensor whose own clock is of no use.
      stamp_by_arrival: false

    boxes:
      # Topic to read.
      topic: ""
      # Message type of the topic. Empty: the type that it is found with.
      type: ""
      # Added to each of this sensor's stamps. [s]
      time_offset: 0.0
      # Use the time of arrival, for a sensor whose own clock is of no use.
      stamp_by_arrival: false
