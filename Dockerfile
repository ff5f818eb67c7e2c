# Triton with the model `mtu`, on the CPU or with TensorRT. This file has not been built.
#
#   scripts/wheels manylinux_2_28_x86_64
#   mtu-export --fp16 --triton build/models
#   docker build --build-arg TRITON_IMAGE=IMAGE --tag mtu-triton .
#   docker run --rm --publish 127.0.0.1:8000:8000 --shm-size 1g mtu-triton
#
# IMAGE is NVIDIA's tritonserver:24.12-py3 or later; those have Python 3.12. To serve a plan, export
# on the same kind of GPU and with the same TensorRT, add --build-arg EXTRAS='[tensorrt-cu12]' or
# whichever extra made it, and run with --gpus all.
ARG TRITON_IMAGE
FROM ${TRITON_IMAGE}

ARG EXTRAS=
COPY dist/*.whl /tmp/wheels/
# The Python back end of some releases is built for NumPy 1.
RUN python3 -m pip install --no-cache-dir --break-system-packages 'numpy<2' \
    "$(ls /tmp/wheels/*manylinux_2_28_$(uname -m).whl)${EXTRAS}"
COPY build/models /models

EXPOSE 8000 8001 8002
CMD ["tritonserver", "--model-repository=/models"]
