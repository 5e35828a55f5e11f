"""Choosing a device, and asking about it."""

from ._meter import meter as _meter


class _Build(type):
    is_hip = property(lambda _: _meter.is_hip)


class runtime(metaclass=_Build):
    class CUDARuntimeError(RuntimeError):
        def __init__(self, status):
            name = {35: "InsufficientDriver", 100: "NoDevice"}.get(status, status)
            super().__init__(f"{'hip' if _meter.is_hip else 'cuda'}Error{name}")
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
        return {"name": b"stand-in", "multiProcessorCount": 1}

    @staticmethod
    def deviceGetPCIBusId(device):
        return f"0000:{device:02x}:00.0"

    @staticmethod
    def memGetInfo():
        total = min(_meter.capacity, 8 << 30)
        return total - _meter.used_bytes, total


class Event:
    """Its clock ticks with the arithmetic of the kernels, which is repeatable, and no estimate of a time."""

    def record(self):
        self._ticks = _meter.kernel_flops

    def synchronize(self):
        _meter.host_syncs += 1


def get_elapsed_time(start_event, end_event):
    return 1e-5 * (end_event._ticks - start_event._ticks)


class Device:
    def __init__(self, device):
        self._index = device

    def use(self):
        if not 0 <= self._index < runtime.getDeviceCount():
            raise runtime.CUDARuntimeError(101)
        _meter.current = self._index
