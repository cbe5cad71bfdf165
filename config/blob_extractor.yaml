# Every parameter of blob_extractor, at its default.
/**/blob_extractor:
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
    # Cameras whose NAME/image becomes NAME/blobs. With none, image becomes blobs.
    cameras: [""]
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
    # Standard deviation added because a blob's middle is not quite the source. [px; at least 0.001,
    # at most 10000]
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

    image:
      # Topic to read.
      topic: "image"
      # Message type of the topic. Empty: the type that it is found with.
      type: ""
      # Added to each of this sensor's stamps. [s]
      time_offset: 0.0
      # Use the time of arrival, for a sensor whose own clock is of no use.
      stamp_by_arrival: false
      # Images of another size than this CameraInfo's are refused. Empty: no check.
      camera_info_topic: "camera_info"
