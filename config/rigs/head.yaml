# A webcam and a ReSpeaker USB array on a robot's head: copy it, and put in your own values.
# docs/head.md shows how. Metres and radians; x is forward, y to the left and z up.
frame_id: head
cameras:
  eye:
    # Or calibration_file: what camera_calibration wrote. This is a lens 71° wide.
    size: [640, 480]
    camera_matrix: [450.0, 0.0, 320.0, 0.0, 450.0, 240.0, 0.0, 0.0, 1.0]
    position: [0.05, 0.0, 0.0]
    quaternion_xyzw: [-0.5, 0.5, -0.5, 0.5]  # Level, and looking along x.
arrays:
  ears:
    preset: respeaker_usb
    position: [0.0, 0.0, 0.07]
    roll_pitch_yaw: [0.0, 0.0, 0.0]  # Level, with channel 3's microphone at the front.
