"""The population of true inputs."""
