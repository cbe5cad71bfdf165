# Three objects that show the rest of the format, in metres. docs/model_file.md describes it.
objects:
  # A can stands on the bench. Turning it about its axis changes nothing.
  can:
    patches:
      side: {kind: cylinder, point: [0, 0, 0.06], axis: [0, 0, 1], radius: 0.035, half_length: 0.06}
      top: {kind: plane, point: [0, 0, 0.12], normal: [0, 0, 1]}
      bottom: {kind: plane, point: [0, 0, 0], normal: [0, 0, -1]}
    symmetries:
      - {axis: [0, 0, 1], order: continuous}
    prior_frame: bench
    priors:
      - patch: bottom
        rests_on: {point: [0, 0, 0], normal: [0, 0, 1]}

  # A plate with two equal posts, each a subcomponent with a frame of its own.
  fixture:
    patches:
      top:
        kind: plane
        normal: [0, 0, 1]
        outline: [[-0.1, -0.05, 0.01], [0.1, -0.05, 0.01], [0.1, 0.05, 0.01], [-0.1, 0.05, 0.01]]
    subcomponents:
      left_post:
        position: [-0.06, 0, 0.01]
        patches: &post
          side: {kind: cylinder, point: [0, 0, 0.02], axis: [0, 0, 1], radius: 0.01, half_length: 0.02}
          cap: {kind: plane, point: [0, 0, 0.04], normal: [0, 0, 1]}
      right_post:
        position: [0.06, 0, 0.01]
        patches: *post
    symmetries:
      - {axis: [0, 0, 1], order: 2}

  # A corner of the room whose place in the map is known: it gives the robot's own pose.
  corner:
    patches:
      floor: {kind: plane, point: [0.5, 0.5, 0], normal: [0, 0, 1]}
      west_wall: {kind: plane, point: [0, 0.5, 0.5], normal: [1, 0, 0]}
      south_wall: {kind: plane, point: [0.5, 0, 0.5], normal: [0, 1, 0]}
    place: {position: [-3, -2, 0], quaternion_xyzw: [0, 0, 0, 1]}
