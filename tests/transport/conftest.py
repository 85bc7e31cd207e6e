from tests.support.transport import authority, certificate, rig

__all__ = ["authority", "certificate", "rig"]
