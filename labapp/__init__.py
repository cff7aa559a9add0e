"""The application: command line, dashboard and reports. For Python, see `procedures`."""

__all__: list[str] = []
