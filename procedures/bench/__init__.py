"""The bench file: its keys, its checks, and the frame that follows from it."""
