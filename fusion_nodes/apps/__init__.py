"""What spans the estimators: the drivers, the commands, the report and the demo."""
