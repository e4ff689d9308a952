"""The FileSystem daemon. `core` decides; `loop` and `persistence` act. Internal."""
