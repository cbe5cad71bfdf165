"""What several estimators read and write: tables, YAML, rigs, models and figures."""
