"""Messages, markers, CDR, bags, and the pipeline with its runner. Nothing here imports rclpy."""
