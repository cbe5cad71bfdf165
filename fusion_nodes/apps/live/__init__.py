"""The live drivers: the only modules that import rclpy."""
