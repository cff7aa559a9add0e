"""The window. It only polls and draws: acquisition and analysis run on other threads."""
