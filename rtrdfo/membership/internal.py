"""What other packages may use of `membership`, beside its public names."""

from rtrdfo.membership._fingerprint import Fingerprint

__all__ = ["Fingerprint"]
