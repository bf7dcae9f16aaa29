"""The configuration file, read into frozen and typed settings."""
