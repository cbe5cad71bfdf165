# Tags on a dock, and on the walls of a hall. docs/tags.md explains them.
objects:
  dock:  # Its frame is its tag's: x to the right, y up, z out of the face.
    tags:
      - {id: 7, size: 0.12}
    prior_frame: base_link
    priors:  # It stands upright, as far as the camera's mounting and the floor can tell.
      - {direction: [0, 1, 0], points_along: [0, 0, 1], sd_direction: 0.03}
  hall:  # Its frame is the map's, so that its tags give the robot's own pose.
    place: {position: [0, 0, 0]}
    tags:  # Both hang on a wall at x = 4, and face along -x.
      - {id: 10, size: 0.12, position: [4.0, 0.5, 0.4], roll_pitch_yaw: [1.5708, 0, -1.5708]}
      - {id: 11, size: 0.12, position: [4.0, -0.5, 0.4], roll_pitch_yaw: [1.5708, 0, -1.5708]}
