"""The column method for several groups."""

from squicx_numba.joint.sweeps import JointSweeps

__all__ = ["JointSweeps"]
