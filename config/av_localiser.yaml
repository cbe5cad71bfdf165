# Every parameter of av_localiser, at its default.
/**/av_localiser:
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
    # The rig file. It may be empty if all sensors are live_cameras.
    rig: ""
    # Cameras whose pose comes from TF and, unless they are in the rig, lens from CameraInfo.
    live_cameras: [""]
    # The frame of the rig. Empty: the rig file's frame_id.
    rig_frame: ""
    # For a rig that moves, a frame that does not, such as odom: the filter runs and publishes in
    # it. Empty: the rig's frame.
    fixed_frame: ""
    # Publish the frame PREFIXspeaker, and PREFIXsource_N for the N-th source.
    publish_tf: false
    # The PREFIX of those frames.
    tf_prefix: ""
    # How to fuse: joint is one robust estimate from all raw measurements; the others are the
    # paper's, for one source and without a filter. [one of joint, position, audio-domain, video-
    # domain]
    method: "joint"
    # Follow sources over time; otherwise each time is solved on its own.
    filter: true
    # Error of a blob that states no covariance. [px; at least 0.01, at most 10000]
    pixel_sd: 3.0
    # Error of a delay that states no variance. [s; at least 1e-07, at most 0.1]
    delay_sd: 3.0e-05
    # Error of an array's bearing that persists between frames, as echoes cause. Not applied to a
    # simulated rig, whose calibration_error is 0. [rad; at least 0, at most 1]
    array_error: 0.03
    # How long a sensor's error persists. [s; at least 0.01, at most 3600]
    error_memory: 2.0
    # Noise density of horizontal acceleration; each of the motion models has a multiple of it.
    # [m²/s³; at least 1e-06, at most 10000]
    horizontal_agility: 0.1
    # The same along z. The default suits people, whose height changes little. [m²/s³; at least
    # 1e-06, at most 10000]
    vertical_agility: 0.003
    # How long a source is reported without a measurement. [s; at least 0, at most 600]
    coast_time: 0.5
    # How long a lost source keeps its id for its return. [s; at least 0, at most 600]
    memory_time: 3.0
    # How long a talker whom no camera sees is reported after their last sound. [s; at least 0, at
    # most 600]
    pause_time: 2.0
    # The same for the speaker. [s; at least 0, at most 600]
    silence_time: 10.0
    # A shorter sound does not make its source the speaker. [s; at least 0, at most 600]
    min_speech: 0.2
    # Correct each sensor's mounting, clock and noise by what the data show.
    correct_sensors: true
    # A sensor whose mounting and clock are taken as right. Empty: most sensors are.
    reference_sensor: ""
    # On how many sampled places of sources the estimate of the sensors' errors rests. [at least 30,
    # at most 1000]
    health_places: 100

    left:
      # Multiplies the standard deviations that it states. [at least 0.001, at most 1000]
      noise_scale: 1.0
      # Shifts it along the rig's x. [m; at least -1000, at most 1000]
      correction_x: 0.0
      # Shifts it along the rig's y. [m; at least -1000, at most 1000]
      correction_y: 0.0
      # Shifts it along the rig's z. [m; at least -1000, at most 1000]
      correction_z: 0.0
      # Turns it on the spot: the part of a rotation vector along the rig's x. [rad; at least
      # -6.28319, at most 6.28319]
      correction_roll: 0.0
      # Turns it on the spot: the part of a rotation vector along the rig's y. [rad; at least
      # -6.28319, at most 6.28319]
      correction_pitch: 0.0
      # Turns it on the spot: the part of a rotation vector along the rig's z. [rad; at least
      # -6.28319, at most 6.28319]
      correction_yaw: 0.0
      # CameraInfo from which to take the lens. Empty: the rig file's lens is used.
      camera_info_topic: ""
      # Of a live camera's frame in TF: optical (z forward, y down) or body (x forward, z up). If
      # unstated, it is optical, and is refused if it looks like a body frame. [one of unstated,
      # optical, body]
      axes: "unstated"
      # Width and height to which the detector stretches the image, if it reports such pixels. [px;
      # at least 1, 0 or 2 values]
      # detector_size: []
      # The pixels come from a rectified image.
      rectified: false
      # Use only detections with these labels. Empty: all.
      labels: [""]
      # Leave out detections that state a lower score. [at least 0]
      min_score: 0.0
      # The point of a detection's box to use, from its top left corner: [0.5, 0.75] for the mouth
      # in a face, [0.5, 0.1] for the head in a body. [at least 0, at most 1, 2 values]
      box_point: [0.5, 0.5]
      # Error of that point, as a share of the box's shorter side. [at least 0, at most 10]
      box_error: 0.08
      # Topic to read.
      topic: "left/blobs"
      # Message type of the topic. Empty: the type that it is found with.
      type: ""
      # Added to each of this sensor's stamps. [s]
      time_offset: 0.0
      # Use the time of arrival, for a sensor whose own clock is of no use.
      stamp_by_arrival: false

    right:
      # Multiplies the standard deviations that it states. [at least 0.001, at most 1000]
      noise_scale: 1.0
      # Shifts it along the rig's x. [m; at least -1000, at most 1000]
      correction_x: 0.0
      # Shifts it along the rig's y. [m; at least -1000, at most 1000]
      correction_y: 0.0
      # Shifts it along the rig's z. [m; at least -1000, at most 1000]
      correction_z: 0.0
      # Turns it on the spot: the part of a rotation vector along the rig's x. [rad; at least
      # -6.28319, at most 6.28319]
      correction_roll: 0.0
      # Turns it on the spot: the part of a rotation vector along the rig's y. [rad; at least
      # -6.28319, at most 6.28319]
      correction_pitch: 0.0
      # Turns it on the spot: the part of a rotation vector along the rig's z. [rad; at least
      # -6.28319, at most 6.28319]
      correction_yaw: 0.0
      # CameraInfo from which to take the lens. Empty: the rig file's lens is used.
      camera_info_topic: ""
      # Of a live camera's frame in TF: optical (z forward, y down) or body (x forward, z up). If
      # unstated, it is optical, and is refused if it looks like a body frame. [one of unstated,
      # optical, body]
      axes: "unstated"
      # Width and height to which the detector stretches the image, if it reports such pixels. [px;
      # at least 1, 0 or 2 values]
      # detector_size: []
      # The pixels come from a rectified image.
      rectified: false
      # Use only detections with these labels. Empty: all.
      labels: [""]
      # Leave out detections that state a lower score. [at least 0]
      min_score: 0.0
      # The point of a detection's box to use, from its top left corner: [0.5, 0.75] for the mouth
      # in a face, [0.5, 0.1] for the head in a body. [at least 0, at most 1, 2 values]
      box_point: [0.5, 0.5]
      # Error of that point, as a share of the box's shorter side. [at least 0, at most 10]
      box_error: 0.08
      # Topic to read.
      topic: "right/blobs"
      # Message type of the topic. Empty: the type that it is found with.
      type: ""
      # Added to each of this sensor's stamps. [s]
      time_offset: 0.0
      # Use the time of arrival, for a sensor whose own clock is of no use.
      stamp_by_arrival: false

    back:
      # Multiplies the standard deviations that it states. [at least 0.001, at most 1000]
      noise_scale: 1.0
      # Shifts it along the rig's x. [m; at least -1000, at most 1000]
      correction_x: 0.0
      # Shifts it along the rig's y. [m; at least -1000, at most 1000]
      correction_y: 0.0
      # Shifts it along the rig's z. [m; at least -1000, at most 1000]
      correction_z: 0.0
      # Turns it on the spot: the part of a rotation vector along the rig's x. [rad; at least
      # -6.28319, at most 6.28319]
      correction_roll: 0.0
      # Turns it on the spot: the part of a rotation vector along the rig's y. [rad; at least
      # -6.28319, at most 6.28319]
      correction_pitch: 0.0
      # Turns it on the spot: the part of a rotation vector along the rig's z. [rad; at least
      # -6.28319, at most 6.28319]
      correction_yaw: 0.0
      # CameraInfo from which to take the lens. Empty: the rig file's lens is used.
      camera_info_topic: ""
      # Of a live camera's frame in TF: optical (z forward, y down) or body (x forward, z up). If
      # unstated, it is optical, and is refused if it looks like a body frame. [one of unstated,
      # optical, body]
      axes: "unstated"
      # Width and height to which the detector stretches the image, if it reports such pixels. [px;
      # at least 1, 0 or 2 values]
      # detector_size: []
      # The pixels come from a rectified image.
      rectified: false
      # Use only detections with these labels. Empty: all.
      labels: [""]
      # Leave out detections that state a lower score. [at least 0]
      min_score: 0.0
      # The point of a detection's box to use, from its top left corner: [0.5, 0.75] for the mouth
      # in a face, [0.5, 0.1] for the head in a body. [at least 0, at most 1, 2 values]
      box_point: [0.5, 0.5]
      # Error of that point, as a share of the box's shorter side. [at least 0, at most 10]
      box_error: 0.08
      # Topic to read.
      topic: "back/blobs"
      # Message type of the topic. Empty: the type that it is found with.
      type: ""
      # Added to each of this sensor's stamps. [s]
      time_offset: 0.0
      # Use the time of arrival, for a sensor whose own clock is of no use.
      stamp_by_arrival: false

    front:
      # Multiplies the standard deviations that it states. [at least 0.001, at most 1000]
      noise_scale: 1.0
      # Shifts it along the rig's x. [m; at least -1000, at most 1000]
      correction_x: 0.0
      # Shifts it along the rig's y. [m; at least -1000, at most 1000]
      correction_y: 0.0
      # Shifts it along the rig's z. [m; at least -1000, at most 1000]
      correction_z: 0.0
      # Turns it on the spot: the part of a rotation vector along the rig's x. [rad; at least
      # -6.28319, at most 6.28319]
      correction_roll: 0.0
      # Turns it on the spot: the part of a rotation vector along the rig's y. [rad; at least
      # -6.28319, at most 6.28319]
      correction_pitch: 0.0
      # Turns it on the spot: the part of a rotation vector along the rig's z. [rad; at least
      # -6.28319, at most 6.28319]
      correction_yaw: 0.0
      # Its delays are arrival at mic_b minus arrival at mic_a.
      reversed: false
      # Topic to read.
      topic: "front/delays"
      # Message type of the topic. Empty: the type that it is found with.
      type: ""
      # Added to each of this sensor's stamps. [s]
      time_offset: 0.0
      # Use the time of arrival, for a sensor whose own clock is of no use.
      stamp_by_arrival: false

    side:
      # Multiplies the standard deviations that it states. [at least 0.001, at most 1000]
      noise_scale: 1.0
      # Shifts it along the rig's x. [m; at least -1000, at most 1000]
      correction_x: 0.0
      # Shifts it along the rig's y. [m; at least -1000, at most 1000]
      correction_y: 0.0
      # Shifts it along the rig's z. [m; at least -1000, at most 1000]
      correction_z: 0.0
      # Turns it on the spot: the part of a rotation vector along the rig's x. [rad; at least
      # -6.28319, at most 6.28319]
      correction_roll: 0.0
      # Turns it on the spot: the part of a rotation vector along the rig's y. [rad; at least
      # -6.28319, at most 6.28319]
      correction_pitch: 0.0
      # Turns it on the spot: the part of a rotation vector along the rig's z. [rad; at least
      # -6.28319, at most 6.28319]
      correction_yaw: 0.0
      # Its delays are arrival at mic_b minus arrival at mic_a.
      reversed: false
      # Topic to read.
      topic: "side/delays"
      # Message type of the topic. Empty: the type that it is found with.
      type: ""
      # Added to each of this sensor's stamps. [s]
      time_offset: 0.0
      # Use the time of arrival, for a sensor whose own clock is of no use.
      stamp_by_arrival: false

    blobs:
      # What a blob is. For a colour, the threshold is on its excess over the other two. [one of
      # bright, dark, red, green, blue]
      target: "bright"
      # Pixels above this share of full scale belong to blobs. [above 0, at most 0.999]
      threshold: 0.5
      # Smaller blobs are noise. [px²; at least 1]
      min_area: 3
      # Blobs that cover more of the image are windows or walls. [above 0, at most 1]
      max_share: 0.1
      # Only the strongest are kept. [at least 1, at most 200]
      max_blobs: 20
      # Standard deviation added because a blob's middle is not quite the source. [px; at least
      # 0.001, at most 10000]
      pixel_floor: 0.3
      # The images have their lens distortion removed already.
      rectified: false
      # YuNet's ONNX file. With it, blobs are the mouths of faces.
      face_model: ""
      # Less certain faces are left out. [above 0, at most 1]
      face_score: 0.6
      # Faces are sought with the image's longer side scaled to this. More finds smaller faces. [px;
      # at least 32, at most 4096]
      face_image_size: 720
