from test.support.live import network  # noqa: F401
