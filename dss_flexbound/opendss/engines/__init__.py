"""The two OpenDSS libraries, behind one adapter."""
