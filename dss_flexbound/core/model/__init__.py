"""A feeder as the solvers see it: network, resources, monitored quantities and uncertainty."""
