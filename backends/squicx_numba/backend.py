"""The backend's settings, and the kernel behind each call of the protocol."""

from dataclasses import dataclass
from typing import ClassVar


@dataclass(frozen=True)
class NumbaBackend:
    """Threaded CPU kernels.

    Attributes:
        quantize: On processors with AVX-512 VNNI, look for the large entries of the covariance
            with 8-bit products. The entries that are kept are exact either way.
    """

    name: ClassVar[str] = "numba"
    quantize: bool = True
