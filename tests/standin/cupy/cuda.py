"""Choosing a device, and asking about it."""

from ._meter import meter as _meter


class runtime:
    class CUDARuntimeError(RuntimeError):
        def __init__(self, status):
            super().__init__({35: "cudaErrorInsufficientDriver", 100: "cudaErrorNoDevice"}.get(status, status))
            self.status = status

    @staticmethod
    def getDeviceCount():
        if not (_meter.has_driver and _meter.devices):
            raise runtime.CUDARuntimeError(100 if _meter.has_driver else 35)
        return _meter.devices

    @staticmethod
    def getDevice():
        return _meter.current

    @staticmethod
    def getDeviceProperties(device):
        return {"name": b"stand-in"}

    @staticmethod
    def deviceGetPCIBusId(device):
        return f"0000:{device:02x}:00.0"

    @staticmethod
    def memGetInfo():
        total = min(_meter.capacity, 8 << 30)
        return total - _meter.used_bytes, total


class Device:
    def __init__(self, device):
        self._index = device

    def use(self):
        if not 0 <= self._index < runtime.getDeviceCount():
            raise runtime.CUDARuntimeError(101)
        _meter.current = self._index
