"""Ready-made dynamics. Each has a YAML file in conf/system."""
