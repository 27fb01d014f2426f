"""An ascent from one start, and the two algorithms that make one."""
