"""From the method's unknowns to the user's controls, and which designs are allowed."""
