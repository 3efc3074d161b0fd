"""Running models in production: ranking, retraining and the registry."""
