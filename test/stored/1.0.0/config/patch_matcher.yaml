# Every parameter of patch_matcher, at its default.
/**/patch_matcher:
  ros__parameters:
    # How long to wait for a late input or transform; data that is later still is dropped. [s; at
    # least 0, at most 3600]
    max_delay: 0.3
    # An input that is silent for this long is reported, and no longer waited for. [s; at least
    # 0.05, at most 3600]
    input_timeout: 1.0
    # Live, a message that has waited this long for a busy node is shed. [s; above 0]
    max_queue_time: 1.0
    # What to look for: a mesh (STL, OBJ, PLY), a cloud (PLY, PCD, XYZ) or a model file (YAML).
    model: "package://fusion_nodes/config/models/part.yaml"
    # The object's name, or which of a model file's objects to look for. Empty: the file's name, or
    # all its objects.
    object: ""
    # Look near the last pose first, and search only if the object is not there.
    use_last_pose: true
    # CameraInfo of a depth image. Empty: camera_info beside the image's topic.
    camera_info_topic: ""
    # Whether a depth image is already free of the distortion in its CameraInfo.
    depth_rectified: true
    # One step of a depth image. 0: 0.001 for 16UC1 and 1 for 32FC1. [m; at least 0, at most 10]
    depth_unit: 0.0
    # Metres in one unit of a mesh or cloud model: 0.001 for millimetres. [at least 1e-09, at most
    # 1e+06]
    model_scale: 1.0
    # x, y, z of the sensor that took a model cloud, after scaling. Empty: as the file says, else
    # the origin, unless the cloud is a whole object. [m; at least -1e+09, at most 1e+09, 0 or 3
    # values]
    # model_viewpoint: []
    # Spacing of the samples that are compared; a patch needs about four across. 0: chosen from the
    # model's size. [m; at least 0, at most 100]
    resolution: 0.0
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
    # How much of the scan may contradict the model, as a share of what agrees; a scan with warped
    # surfaces is allowed up to 0.1 more. Raise it if the part differs from its model, or if the
    # sensor fills in holes. [at least 0, at most 10]
    max_clashes: 0.015
    # Standard deviation of the sensor's distortion, which no fit can see, as a share of a patch's
    # range. [at least 0, at most 0.2]
    range_error: 0.002
    # Standard deviation of the tilt that the sensor's distortion gives a patch. [rad; at least 0,
    # at most 0.5]
    direction_error: 0.005

    points:
      # Topic to read.
      topic: "points"
      # Message type of the topic. Empty: the type that it is found with.
      type: ""
      # Added to each of this sensor's stamps. [s]
      time_offset: 0.0
      # Use the time of arrival, for a sensor whose own clock is of no use.
      stamp_by_arrival: false
