# The demo's drilled block, in metres. Its origin is the middle of its bottom face.
# docs/model_file.md describes every key.
name: part
patches:
  right:
    kind: plane
    normal: [1, 0, 0]
    outline:
      - [0.04, -0.025, 0.025]
      - [0.04, -0.025, 0]
      - [0.04, 0.025, 0]
      - [0.04, 0.025, 0.025]
  back:
    kind: plane
    normal: [0, 1, 0]
    outline:
      - [-0.04, 0.025, 0]
      - [-0.04, 0.025, 0.025]
      - [0.04, 0.025, 0.025]
      - [0.04, 0.025, 0]
  top:
    kind: plane
    normal: [0, 0, 1]
    outline:
      - [-0.04, 0.025, 0.025]
      - [-0.04, -0.025, 0.025]
      - [0.04, -0.025, 0.025]
      - [0.04, 0.025, 0.025]
  left:
    kind: plane
    normal: [-1, 0, 0]
    outline:
      - [-0.04, -0.025, 0]
      - [-0.04, -0.025, 0.025]
      - [-0.04, 0.025, 0.025]
      - [-0.04, 0.025, 0]
  front:
    kind: plane
    normal: [0, -1, 0]
    outline:
      - [-0.04, -0.025, 0.025]
      - [-0.04, -0.025, 0]
      - [0.04, -0.025, 0]
      - [0.04, -0.025, 0.025]
  bottom:
    kind: plane
    normal: [0, 0, -1]
    outline:
      - [-0.04, -0.025, 0]
      - [-0.04, 0.025, 0]
      - [0.04, 0.025, 0]
      - [0.04, -0.025, 0]
  hole_1:
    kind: cylinder
    point: [-0.022, -0.008, 0.0125]
    axis: [0, 0, 1]
    radius: 0.008
    half_length: 0.0125
    concave: true
  hole_2:
    kind: cylinder
    point: [0.004, 0.012, 0.0125]
    axis: [0, 0, 1]
    radius: 0.005
    half_length: 0.0125
    concave: true
  hole_3:
    kind: cylinder
    point: [0.026, -0.01, 0.0125]
    axis: [0, 0, 1]
    radius: 0.006
    half_length: 0.0125
    concave: true
