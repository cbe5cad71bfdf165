"""Types of other projects' packages that the nodes read or write. Semicolons part the fields.

They match vision_msgs 4.0 and 4.1, radar_msgs 0.2.2, autoware_msgs 1.12, TIER IV's
autoware_auto_msgs, apriltag_msgs 2.0, wg-perception's people_msgs, and the ros2 branch of
ros-drivers/audio_common.
"""

_ORIENTATION = "uint8 UNAVAILABLE=0; uint8 SIGN_UNKNOWN=1; uint8 AVAILABLE=2"
_POSE = "geometry_msgs/PoseWithCovariance pose_with_covariance"
_TWIST = "geometry_msgs/TwistWithCovariance twist_with_covariance"
_ACCELERATION = "geometry_msgs/AccelWithCovariance acceleration_with_covariance"
_CLASSES = """uint8 UNKNOWN=0; uint8 CAR=1; uint8 TRUCK=2; uint8 BUS=3; uint8 TRAILER=4
    uint8 MOTORCYCLE=5; uint8 BICYCLE=6; uint8 PEDESTRIAN=7"""

_AUTOWARE = {
    "Shape": """uint8 BOUNDING_BOX=0; uint8 CYLINDER=1; uint8 POLYGON=2
        uint8 type; geometry_msgs/Polygon footprint; geometry_msgs/Vector3 dimensions""",
    "DetectedObjectKinematics": f"""{_ORIENTATION}; {_POSE}; bool has_position_covariance
        uint8 orientation_availability; {_TWIST}; bool has_twist; bool has_twist_covariance""",
    "DetectedObject": """float32 existence_probability; ObjectClassification[] classification
        DetectedObjectKinematics kinematics; Shape shape""",
    "DetectedObjects": "Header header; DetectedObject[] objects",
    "TrackedObject": """unique_identifier_msgs/UUID object_id; float32 existence_probability
        ObjectClassification[] classification; TrackedObjectKinematics kinematics; Shape shape""",
    "TrackedObjects": "Header header; TrackedObject[] objects",
    "PredictedPath": "geometry_msgs/Pose[] path; duration time_step; float32 confidence",
    "PredictedObjectKinematics": """geometry_msgs/PoseWithCovariance initial_pose_with_covariance
        geometry_msgs/TwistWithCovariance initial_twist_with_covariance
        geometry_msgs/AccelWithCovariance initial_acceleration_with_covariance
        PredictedPath[] predicted_paths""",
    "PredictedObject": """unique_identifier_msgs/UUID object_id; float32 existence_probability
        ObjectClassification[] classification; PredictedObjectKinematics kinematics; Shape shape""",
    "PredictedObjects": "Header header; PredictedObject[] objects",
}

NEEDED_OF_OTHERS = {
    "audio_common_msgs/msg/AudioStamped": "Header header; Audio audio",
    "audio_common_msgs/msg/Audio": "AudioData audio_data; AudioInfo info",
    "audio_common_msgs/msg/AudioData": """float32[] float32_data; int32[] int32_data
        int16[] int16_data; int8[] int8_data; uint8[] uint8_data""",
    "audio_common_msgs/msg/AudioInfo": "int32 channels; int32 rate",
}
"""The fields that we read of a second `audio_common_msgs`, which only its own bags can define."""

DEFINITIONS = {
    "vision_msgs": {
        "Point2D": "float64 x; float64 y",
        "Pose2D": "Point2D position; float64 theta",
        "BoundingBox2D": "Pose2D center; float64 size_x; float64 size_y",
        "BoundingBox3D": "geometry_msgs/Pose center; geometry_msgs/Vector3 size",
        "ObjectHypothesis": "string class_id; float64 score",
        "ObjectHypothesisWithPose": """ObjectHypothesis hypothesis
            geometry_msgs/PoseWithCovariance pose""",
        "Detection2D": """Header header; ObjectHypothesisWithPose[] results
            BoundingBox2D bbox; string id""",
        "Detection2DArray": "Header header; Detection2D[] detections",
        "Detection3D": """Header header; ObjectHypothesisWithPose[] results
            BoundingBox3D bbox; string id""",
        "Detection3DArray": "Header header; Detection3D[] detections",
    },
    "radar_msgs": {
        "RadarTrack": """uint16 NO_CLASSIFICATION=0; uint16 STATIC=1; uint16 DYNAMIC=2
            unique_identifier_msgs/UUID uuid; geometry_msgs/Point position
            geometry_msgs/Vector3 velocity; geometry_msgs/Vector3 acceleration
            geometry_msgs/Vector3 size; uint16 classification
            float32[6] position_covariance; float32[6] velocity_covariance
            float32[6] acceleration_covariance; float32[6] size_covariance""",
        "RadarTracks": "Header header; RadarTrack[] tracks",
        "RadarReturn": """float32 range; float32 azimuth; float32 elevation
            float32 doppler_velocity; float32 amplitude""",
        "RadarScan": "Header header; RadarReturn[] returns",
    },
    "autoware_perception_msgs": {
        **_AUTOWARE,
        "ObjectClassification": f"""{_CLASSES}; uint8 ANIMAL=8; uint8 HAZARD=9
            uint8 OVER_DRIVABLE=10; uint8 UNDER_DRIVABLE=11; uint8 label; float32 probability""",
        "TrackedObjectKinematics": f"""{_ORIENTATION}; {_POSE}; {_TWIST}; {_ACCELERATION}
            uint8 orientation_availability; bool is_stationary""",
    },
    "autoware_auto_perception_msgs": {
        **_AUTOWARE,
        "ObjectClassification": f"{_CLASSES}; uint8 label; float32 probability",
        "TrackedObjectKinematics": f"""{_ORIENTATION}; {_POSE}; uint8 orientation_availability
            {_TWIST}; {_ACCELERATION}; bool is_stationary""",
    },
    "apriltag_msgs": {
        "Point": "float64 x; float64 y",
        "AprilTagDetection": """string family; int32 id; int32 hamming; float32 goodness
            float32 decision_margin; Point centre; Point[4] corners; float64[9] homography""",
        "AprilTagDetectionArray": "Header header; AprilTagDetection[] detections",
    },
    "people_msgs": {
        "Person": """string name; geometry_msgs/Point position; geometry_msgs/Point velocity
            float64 reliability; string[] tagnames; string[] tags""",
        "People": "Header header; Person[] people",
    },
    "bond": {
        "Status": """Header header; string id; string instance_id; bool active
            float32 heartbeat_timeout; float32 heartbeat_period""",
    },
    "audio_common_msgs": {
        "AudioData": "uint8[] data",
        "AudioDataStamped": "Header header; AudioData audio",
        "AudioInfo": """uint8 channels; uint32 sample_rate; string sample_format
            uint32 bitrate; string coding_format""",
    },
}
