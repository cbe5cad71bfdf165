# PointRCNN's lidar boxes and RRC's image boxes on KITTI, in the moving car's frame. From drive 0015:
#   fusion-nodes tune lidar.csv camera.csv --rig rig.yaml --truth labels.txt -o kitti.yaml

/**/track_fuser:
  ros__parameters:
    sensors: [lidar, camera]
    acceleration_sd: 3.01
    camera.detection_probability: 0.713
    camera.score_gain: 0.895
    camera.score_offset: 0.0888
    camera.box_sd: 0.0508
    lidar.detection_probability: 0.865
    lidar.score_gain: 2.93
    lidar.score_offset: -2.37
    lidar.position_sd: 0.211
