"""Find and remove detector artifacts: steps, saturation, lines, bad pixels and cosmic rays."""
