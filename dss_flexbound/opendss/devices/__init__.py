"""The devices that can be resources."""
