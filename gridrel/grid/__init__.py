"""From a pandapower net to a load-point reliability study."""
