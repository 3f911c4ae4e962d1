"""Forward models, transforms and covariances, each applied to a rank's share."""
