"""Array functions for any tracker."""
