"""Types of ROS 2's own packages, the same from Humble on. Semicolons part the fields."""

DEFINITIONS = {
    "builtin_interfaces": {
        "Time": "int32 sec; uint32 nanosec",
        "Duration": "int32 sec; uint32 nanosec",
    },
    "rosgraph_msgs": {"Clock": "time clock"},
    "unique_identifier_msgs": {"UUID": "uint8[16] uuid"},
    "std_msgs": {
        "Header": "time stamp; string frame_id",
        "ColorRGBA": "float32 r; float32 g; float32 b; float32 a",
        "Bool": "bool data",
        "String": "string data",
        "Empty": "",
    },
    "geometry_msgs": {
        "Point": "float64 x; float64 y; float64 z",
        "Point32": "float32 x; float32 y; float32 z",
        "Vector3": "float64 x; float64 y; float64 z",
        "Quaternion": "float64 x 0; float64 y 0; float64 z 0; float64 w 1",
        "Polygon": "Point32[] points",
        "PointStamped": "Header header; Point point",
        "Pose": "Point position; Quaternion orientation",
        "PoseStamped": "Header header; Pose pose",
        "PoseArray": "Header header; Pose[] poses",
        "PoseWithCovariance": "Pose pose; float64[36] covariance",
        "PoseWithCovarianceStamped": "Header header; PoseWithCovariance pose",
        "Transform": "Vector3 translation; Quaternion rotation",
        "TransformStamped": "Header header; string child_frame_id; Transform transform",
        "Twist": "Vector3 linear; Vector3 angular",
        "TwistStamped": "Header header; Twist twist",
        "TwistWithCovariance": "Twist twist; float64[36] covariance",
        "TwistWithCovarianceStamped": "Header header; TwistWithCovariance twist",
        "Accel": "Vector3 linear; Vector3 angular",
        "AccelWithCovariance": "Accel accel; float64[36] covariance",
    },
    "tf2_msgs": {"TFMessage": "geometry_msgs/TransformStamped[] transforms"},
    "nav_msgs": {
        "Odometry": """Header header; string child_frame_id
            geometry_msgs/PoseWithCovariance pose; geometry_msgs/TwistWithCovariance twist""",
    },
    "diagnostic_msgs": {
        "KeyValue": "string key; string value",
        "DiagnosticStatus": """byte OK=0; byte WARN=1; byte ERROR=2; byte STALE=3
            byte level; string name; string message; string hardware_id; KeyValue[] values""",
        "DiagnosticArray": "Header header; DiagnosticStatus[] status",
    },
    "sensor_msgs": {
        "Image": """Header header; uint32 height; uint32 width; string encoding
            uint8 is_bigendian; uint32 step; uint8[] data""",
        "CompressedImage": "Header header; string format; uint8[] data",
        "RegionOfInterest": """uint32 x_offset; uint32 y_offset; uint32 height; uint32 width
            bool do_rectify""",
        "CameraInfo": """Header header; uint32 height; uint32 width; string distortion_model
            float64[] d; float64[9] k; float64[9] r; float64[12] p
            uint32 binning_x; uint32 binning_y; RegionOfInterest roi""",
        "PointField": """uint8 INT8=1; uint8 UINT8=2; uint8 INT16=3; uint8 UINT16=4
            uint8 INT32=5; uint8 UINT32=6; uint8 FLOAT32=7; uint8 FLOAT64=8
            string name; uint32 offset; uint8 datatype; uint32 count""",
        "PointCloud2": """Header header; uint32 height; uint32 width; PointField[] fields
            bool is_bigendian; uint32 point_step; uint32 row_step; uint8[] data; bool is_dense""",
    },
    "visualization_msgs": {
        "UVCoordinate": "float32 u; float32 v",
        "MeshFile": "string filename; uint8[] data",
        "Marker": """int32 ARROW=0; int32 CUBE=1; int32 SPHERE=2; int32 CYLINDER=3
            int32 LINE_STRIP=4; int32 LINE_LIST=5; int32 CUBE_LIST=6; int32 SPHERE_LIST=7
            int32 POINTS=8; int32 TEXT_VIEW_FACING=9; int32 MESH_RESOURCE=10
            int32 TRIANGLE_LIST=11
            int32 ADD=0; int32 MODIFY=0; int32 DELETE=2; int32 DELETEALL=3
            Header header; string ns; int32 id; int32 type; int32 action
            geometry_msgs/Pose pose; geometry_msgs/Vector3 scale; std_msgs/ColorRGBA color
            duration lifetime; bool frame_locked
            geometry_msgs/Point[] points; std_msgs/ColorRGBA[] colors
            string texture_resource; sensor_msgs/CompressedImage texture
            UVCoordinate[] uv_coordinates; string text
            string mesh_resource; MeshFile mesh_file; bool mesh_use_embedded_materials""",
        "MarkerArray": "Marker[] markers",
    },
}
