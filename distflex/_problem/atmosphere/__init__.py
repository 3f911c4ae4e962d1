"""Sites, their footprints and observations, the background, and gases."""
