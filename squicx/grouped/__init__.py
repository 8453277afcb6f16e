"""Fits of several groups at once: their session, the choice of penalties, and `squicx.joint`."""
