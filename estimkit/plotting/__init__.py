"""Pictures of estimates and of tuning."""
