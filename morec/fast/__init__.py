"""What only makes training faster. Nothing here changes what the algorithms compute."""
