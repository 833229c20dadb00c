"""The time loop and its schemes, and the frozen linear response."""
