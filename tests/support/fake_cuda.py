"""A strict stand-in for the CUDA driver, with host memory and the real kernels.

Queued work runs as late as the streams and events allow, so a missing wait gives a wrong result.
Each method does what the driver API's reference says of that function; where the reference leaves
a choice, as for new memory's content or a copy to pageable memory, it takes the harshest. A broken
rule is an AssertionError, never an invented status.
"""

import ctypes
import itertools
import threading
import weakref
from collections import Counter, deque

import numpy as np
from cuda.bindings import driver as real

from mtu_runtime._native.declarations import FrameJob, Launch, Operands

LIBC = ctypes.CDLL(None)
OK = real.CUresult.CUDA_SUCCESS
NEED_NO_CONTEXT = ("cuDevice", "cuDriver", "cuCtxPush", "cuLibrary")
ALLOWED_IN_CAPTURE = ("cuLaunchKernel", "cuStreamEndCapture", "cuCtx", "cuKernel")


class Queue:
    def __init__(self):
        self.work, self.queued, self.done, self.captured = deque(), 0, 0, None

    def add(self, action):
        if self.captured is not None:
            self.captured.append(action)
        else:
            self.work.append(action)
            self.queued += 1

    def run(self, until=None):
        while self.done < (self.queued if until is None else until):
            self.done += 1
            self.work.popleft()()


class Device:
    """Each cu* method has the real function's parameters, and returns its results or a status."""

    def __init__(self, host_kernels, gpus=1, capacity=2**30):
        self.host_kernels, self.gpus, self.capacity = host_kernels, gpus, capacity
        self.name, self.version, self.homes = b"Stand-in", 13000, {}
        self.memory, self.pinned, self.objects, self.kernels = {}, {}, {}, {}
        self.default_queue, self.retained = Queue(), 0
        self.calls, self.bytes_copied = Counter(), Counter()
        self.numbers, self.local = itertools.count(100), threading.local()
        self.exclusive = self.held_by_another_process = False
        self.blocking_events, self.spinning_waits = set(), 0
        self.graveyard = []  # so that no address is ever used twice

    def new(self, kind, value):
        number = next(self.numbers)
        self.objects[number] = value
        return kind(number)

    def queue(self, stream):
        return self.default_queue if int(stream) == 1 else self.objects[int(stream)]

    def view(self, address, size):
        for start, block in self.memory.items():
            if start <= address and address + size <= start + block.size:
                return block[address - start :][:size]
        raise AssertionError("GPU memory is freed, overrun or not GPU memory")

    def allocate(self, table, size):
        """The block has no slack around it, so that AddressSanitizer sees any overrun."""
        address = ctypes.c_void_p()
        assert not LIBC.posix_memalign(ctypes.byref(address), *map(ctypes.c_size_t, (256, size)))
        memory = (ctypes.c_uint8 * size).from_address(address.value)
        weakref.finalize(memory, LIBC.free, address)
        block = np.frombuffer(memory, np.uint8)
        block[:] = 0xFF
        table[block.ctypes.data] = block
        return block.ctypes.data

    def bury(self, block):
        self.graveyard.append(block)
        if poison := getattr(LIBC, "__asan_poison_memory_region", None):
            poison(ctypes.c_void_p(block.ctypes.data), ctypes.c_size_t(block.size))

    def host(self, address, size):
        pinned = any(s <= address < s + block.size for s, block in self.pinned.items())
        return np.frombuffer((ctypes.c_char * size).from_address(address), np.uint8), pinned

    def finish(self):
        for queue in [self.default_queue, *self.objects.values()]:
            if isinstance(queue, Queue):
                queue.run()

    def leaks(self):
        return len(self.memory) + len(self.pinned) + len(self.objects) + self.retained

    def as_a_child(self, job):
        """Runs a job in this process, but as a process that does not share our context."""
        before = self.held_by_another_process
        self.held_by_another_process = before or self.retained > 0
        try:
            return job()
        finally:
            self.held_by_another_process = before

    def cuDriverGetVersion(self):
        return self.version

    def cuDeviceGetName(self, length, dev):
        return (self.name + b"\0").ljust(length)

    def cuDeviceGet(self, ordinal):
        return real.CUdevice(ordinal)

    def cuDeviceGetAttribute(self, attrib, dev):
        return 8 if attrib.name.endswith("MAJOR") else 6

    def cuDevicePrimaryCtxRetain(self, dev):
        if self.exclusive and self.held_by_another_process:
            return real.CUresult.CUDA_ERROR_DEVICE_UNAVAILABLE
        self.retained += 1
        return real.CUcontext(int(dev) + 1)

    def cuDevicePrimaryCtxRelease(self, dev):
        self.retained -= 1

    def cuCtxPushCurrent(self, ctx):
        assert self.retained
        self.local.contexts = [*getattr(self.local, "contexts", []), int(ctx)]

    def cuCtxPopCurrent(self):
        return real.CUcontext(self.local.contexts.pop())

    def cuCtxGetDevice(self):
        return real.CUdevice(self.local.contexts[-1] - 1)

    def cuMemAlloc(self, bytesize):
        if bytesize + sum(block.size for block in self.memory.values()) > self.capacity:
            return real.CUresult.CUDA_ERROR_OUT_OF_MEMORY
        address = self.allocate(self.memory, bytesize)
        self.homes[address] = int(self.cuCtxGetDevice())
        return real.CUdeviceptr(address)

    def cuMemFree(self, dptr):
        self.bury(self.memory.pop(int(dptr)))

    def cuMemHostAlloc(self, bytesize, Flags):
        return self.allocate(self.pinned, bytesize)

    def cuMemFreeHost(self, p):
        self.pinned[p][:] = 0x55
        self.bury(self.pinned.pop(p))

    def cuPointerGetAttribute(self, attribute, ptr):
        assert attribute.name.endswith("DEVICE_ORDINAL")
        for start, block in self.memory.items():
            if start <= ptr < start + block.size:
                return self.homes.get(start, 0)
        return real.CUresult.CUDA_ERROR_INVALID_VALUE

    def cuMemsetD8Async(self, dstDevice, uc, N, hStream):
        self.queue(hStream).add(lambda: self.view(dstDevice, N).fill(uc))

    def cuMemcpyHtoDAsync(self, dstDevice, srcHost, ByteCount, hStream):
        source, pinned = self.host(srcHost, ByteCount)
        source = source if pinned else source.copy()
        self.bytes_copied["up", pinned] += ByteCount
        self.queue(hStream).add(lambda: np.copyto(self.view(dstDevice, ByteCount), source))

    def cuMemcpyDtoHAsync(self, dstHost, srcDevice, ByteCount, hStream):
        target, pinned = self.host(dstHost, ByteCount)
        self.bytes_copied["down", pinned] += ByteCount
        self.queue(hStream).add(lambda: np.copyto(target, self.view(srcDevice, ByteCount)))

    def cuStreamCreate(self, Flags):
        assert Flags == real.CUstream_flags.CU_STREAM_NON_BLOCKING, "else it waits for stream 1"
        return self.new(real.CUstream, Queue())

    def cuStreamDestroy(self, hStream):
        self.objects.pop(int(hStream)).run()

    def cuStreamSynchronize(self, hStream):
        self.spinning_waits += 1
        self.queue(hStream).run()

    def cuStreamWaitEvent(self, hStream, hEvent, Flags):
        self.queue(hStream).add(self.objects[int(hEvent)])

    def cuEventCreate(self, Flags):
        event = self.new(real.CUevent, lambda: None)
        if Flags & real.CUevent_flags.CU_EVENT_BLOCKING_SYNC:
            self.blocking_events.add(int(event))
        return event

    def cuEventDestroy(self, hEvent):
        del self.objects[int(hEvent)]

    def cuEventRecord(self, hEvent, hStream):
        queue = self.queue(hStream)
        position = queue.queued
        assert int(hEvent) in self.objects
        self.objects[int(hEvent)] = lambda: queue.run(position)

    def cuEventSynchronize(self, hEvent):
        self.spinning_waits += int(hEvent) not in self.blocking_events
        self.objects[int(hEvent)]()

    def cuStreamBeginCapture(self, hStream, mode):
        assert mode.name.endswith("THREAD_LOCAL") and hStream != 1
        self.queue(hStream).captured, self.local.capturing = [], True

    def cuStreamEndCapture(self, hStream):
        queue = self.queue(hStream)
        actions, queue.captured, self.local.capturing = queue.captured, None, False
        if None in actions:
            return real.CUresult.CUDA_ERROR_STREAM_CAPTURE_INVALIDATED
        return self.new(real.CUgraph, actions)

    def cuGraphInstantiate(self, hGraph, flags):
        return self.new(real.CUgraphExec, self.objects[int(hGraph)])

    def cuGraphLaunch(self, hGraphExec, hStream):
        for action in self.objects[int(hGraphExec)]:
            self.queue(hStream).add(action)

    def cuGraphDestroy(self, hGraph):
        del self.objects[int(hGraph)]

    def cuGraphExecDestroy(self, hGraphExec):
        del self.objects[int(hGraphExec)]

    def cuLibraryLoadData(
        self,
        code,
        jitOptions,
        jitOptionsValues,
        numJitOptions,
        libraryOptions,
        libraryOptionValues,
        numLibraryOptions,
    ):
        self.code = code
        return real.CUlibrary(1)

    def cuLibraryGetKernel(self, library, name):
        assert name + b"\0" in self.code
        number = next(self.numbers)
        self.kernels[number] = name.removeprefix(b"mtu_kernel_")
        return real.CUkernel(number)

    def cuKernelGetFunction(self, kernel):
        return real.CUfunction(int(kernel))

    def cuLaunchKernel(
        self,
        f,
        gridDimX,
        gridDimY,
        gridDimZ,
        blockDimX,
        blockDimY,
        blockDimZ,
        sharedMemBytes,
        hStream,
        kernelParams,
        extra,
    ):
        name = self.kernels[int(f)]
        kind = FrameJob if b"frame" in name else Operands
        argument = kind.from_buffer_copy(
            kind.from_address(ctypes.c_void_p.from_address(kernelParams).value)
        )
        launch = Launch(name, (gridDimX, gridDimY, gridDimZ), blockDimX)

        def run():
            if kind is FrameJob:
                frames = argument.frame.data, argument.kept.data
                others = argument.source, argument.less, argument.to, argument.has_colour
                addresses = filter(None, (*frames, *argument.picture.planes, *others))
            else:
                addresses = [argument.warped]
            for address in addresses:
                self.view(address, 1)
            self.host_kernels.shim_launch(ctypes.byref(launch), ctypes.byref(argument), 0)

        self.queue(hStream).add(run)


class Driver:
    """Takes the place of cuda.bindings.driver."""

    def __init__(self, device):
        self.device, self.lock, self.examples = device, threading.RLock(), {}

    def __getattr__(self, name):
        if not name.startswith("cu"):
            return getattr(real, name)
        device = self.device

        def call(*arguments):
            with self.lock:
                assert name.startswith(NEED_NO_CONTEXT) or device.local.contexts, (
                    f"{name}: no context"
                )
                assert name.startswith(ALLOWED_IN_CAPTURE) or not getattr(
                    device.local, "capturing", False
                )
                device.calls[name] += 1
                self.examples[name] = arguments
                result = getattr(device, name)(*arguments)
            if isinstance(result, real.CUresult):
                return (result, None)
            return (OK,) if result is None else (OK, result)

        return call


class DeviceArray:
    """What PyTorch or CuPy would hand over."""

    def __init__(self, device, shape, dtype, stream=None):
        self.device, self.shape, self.dtype, self.stream = device, shape, np.dtype(dtype), stream
        self.size = int(np.prod(shape)) * self.dtype.itemsize
        self.address = device.allocate(device.memory, self.size)
        self.__cuda_array_interface__ = {
            "shape": shape,
            "typestr": self.dtype.str,
            "data": (self.address, False),
            "version": 3,
            "stream": stream,
        }

    def write_later(self, values):
        raw = np.frombuffer(values.tobytes(), np.uint8)
        self.device.queue(self.stream or 1).add(
            lambda: np.copyto(self.device.view(self.address, self.size), raw)
        )


def read_later(device, frame, stream, results):
    """Queues a read of a device frame, which keeps no reference to it."""
    address, shape, dtype = frame.__cuda_array_interface__["data"][0], frame.shape, frame.dtype
    size = int(np.prod(shape)) * dtype.itemsize
    device.queue(stream or 1).add(
        lambda: results.append(device.view(address, size).view(dtype).reshape(shape).copy())
    )
