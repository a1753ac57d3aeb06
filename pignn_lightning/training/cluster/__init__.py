"""What a long run needs under a scheduler: its processes, its signals, its folder, and an exact way back into it."""
