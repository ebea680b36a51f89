"""What only makes training faster. Each part takes a plain one, and gives back a quicker one."""
