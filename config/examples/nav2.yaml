# People around a Nav2 robot, and its dock. docs/nav2.md has Nav2's side, and what a fleet adds.
# Topics are relative, so the file holds in any namespace.

/**/track_fuser:
  ros__parameters:
    sensors: [legs, camera]
    # geometry_msgs/PoseArray
    legs: {topic: legs, label: person, position_sd: 0.08}
    # vision_msgs/Detection3DArray
    camera: {topic: camera/detections, position_sd: 0.15}
    labels: [person]
    speed_sd: 1.5
    # Never map, which jumps.
    fixed_frame: odom
    output_frame: odom
    robot_frame: base_link
    # Or footprint: "[[0.3, 0.2], [-0.3, 0.2], [-0.3, -0.2], [0.3, -0.2]]"
    robot_radius: 0.22
    publish_obstacles: true
    obstacle_horizon: 1.0
    # Needs the package people_msgs.
    publish_people: false

/**/pose_estimator:
  ros__parameters:
    tags.topic: detections
    camera_info_topic: camera/camera_info
    tag_size: 0.12
    dock_object: tag_0
