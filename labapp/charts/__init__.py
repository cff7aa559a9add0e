"""What each plot shows, apart from how it is drawn. The window and the report share it."""
