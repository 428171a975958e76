"""What the promise makes of each class of OpenDSS."""

HELD_CONTROLS = (
    *("ExpControl", "StorageController", "GenDispatcher", "ESPVLControl", "UPFCControl"),
    *("SwtControl", "Fuse", "Recloser", "Relay"),
)
"""The classes of control, known to both engines, whose reaction to a dispatch is not followed."""
