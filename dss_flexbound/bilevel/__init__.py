"""The fast method: arrays in, a checked range out."""
