"""What the default recipe adds to `morec.paper`, one idea a file. Each says what it cures."""
