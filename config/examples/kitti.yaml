# PointRCNN's lidar boxes and RRC's image boxes on KITTI, in the moving car's frame. From drive 0019:
#   fusion-nodes tune lidar.csv camera.csv --rig rig.yaml --truth labels.txt -o kitti.yaml

/**/track_fuser:
  ros__parameters:
    sensors: [lidar, camera]
    acceleration_sd: 2.79
    camera.detection_probability: 0.873
    camera.score_gain: 1.62
    camera.score_offset: -0.293
    camera.box_sd: 0.084
    lidar.detection_probability: 0.859
    lidar.score_gain: 3.21
    lidar.score_offset: -2.44
    lidar.position_sd: 0.247
