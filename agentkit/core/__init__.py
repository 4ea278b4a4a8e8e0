"""What turns lists of stages into solutions, panels, distributions and values, for every agent type."""
