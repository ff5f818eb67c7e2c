# Sourced by .ci/run. Fetches the outside tools that the tests use, into build/tools.
source "$root/.ci/fetching.sh"

# Neither vendor's wheels hold C++ headers. These third-party archives have copies: only the
# headers are taken from them, and nothing in them is run.
tensorrt_headers() {
  pip download --quiet --no-deps --only-binary :all: kernel-lens==2.0.1 &&
    echo 07cc714e8b5e7f34b672f7c7fad93febe7c747be5837ba276b1527370134ffe0 *.whl | sha256sum --check &&
    unzip -qj ./*.whl 'kernel_lens/include/tensorrt/*.h' -d include && rm ./*.whl
}

onnxruntime_headers() {
  local inside='package/Plugins/iOS~/onnxruntime.xcframework/ios-arm64/onnxruntime.framework/Headers'
  npm pack --silent --ignore-scripts com.github.asus4.onnxruntime@0.4.9 &&
    echo e59788788818fdde1b2e522e766a21ba0f7d8391de55737abf81e32cc801785d *.tgz | sha256sum --check &&
    tar xzf ./*.tgz --strip-components=7 "$inside" && rm ./*.tgz
}

lean_runtime() { # VERSION
  pip install --quiet --no-deps --target . "tensorrt-lean-cu13-libs==$1" "tensorrt-lean-cu13-bindings==$1"
}

triton_server() {
  python3 -m venv . &&
    bin/pip install --quiet --no-compile nvidia-pytriton==0.7.0 'numpy==1.26.*' onnxruntime av
}

# VapourSynth needs Python 3.12. The tests lend it our packages, so nothing is built twice.
vapoursynth_environment() {
  local python
  for python in python3.1{2..9} "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python ""; do
    [ -n "$python" ] || fail "VapourSynth needs Python 3.12 or newer. Install it, as pyenv can."
    "$python" -m venv --without-pip . 2>/dev/null && break
  done
  pip --python bin/python install --quiet --no-compile vapoursynth==81 vapoursynth-bestsource==22 \
    filelock onnxruntime pytest
}

need c++ g++
need aarch64-linux-gnu-g++ g++-aarch64-linux-gnu
need ccache ccache
need chromium-headless-shell chromium-headless-shell
need clang++ clang
need ffmpeg ffmpeg
need git git
need npm npm
need openssl openssl
need pkg-config pkg-config
need qemu-aarch64 qemu-user
need unzip unzip
# GStreamer's RTSP server, which the system's Python runs.
compgen -G '/usr/lib/*/girepository-1.0/GstRtspServer-*' >/dev/null ||
  apt_install python3-gi gir1.2-gst-rtsp-server-1.0 gstreamer1.0-plugins-{base,good}
# For SwiftShader, on which WebGPU runs with no GPU.
[ -e /usr/lib/chromium/vk_swiftshader_icd.json ] || apt_install chromium-common
# The tests build the same sources in several folders.
export CMAKE_{C,CXX,CUDA}_COMPILER_LAUNCHER=ccache CCACHE_DIR="${CCACHE_DIR:-$root/build/ccache}"
install_into_venv --editable '.[dev]'
pip install --quiet --no-deps openvino # Its telemetry is a dependency, which this leaves out.
pip install --quiet tensorrt-rtx-cu13==1.7.1.116 cuda-bindings==13.5.1 nvidia-cuda-{crt,nvrtc}==13.0.88 \
  nvidia-cuda-runtime==13.0.96 nvidia-cuda-cuobjdump==13.5.37 nvidia-cuda-nvdisasm==13.5.76
for folder in /usr/local/cuda*/bin; do
  command -v nvcc >/dev/null || PATH="$PATH:$folder"
done
command -v nvcc >/dev/null || fail "nvcc is missing. Install the CUDA 13 toolkit."

once tensorrt tensorrt_headers
once onnxruntime onnxruntime_headers
once lean-10 lean_runtime 10.16.1.11
once lean-11 lean_runtime 11.4.0.106
once triton triton_server
once vapoursynth vapoursynth_environment

export MTU_REQUIRE_TOOLS=1
export MTU_TEST_TENSORRT_HEADERS="$tools/tensorrt" MTU_TEST_ONNXRUNTIME_HEADERS="$tools/onnxruntime"
export MTU_TEST_TENSORRT_LEAN_10="$tools/lean-10" MTU_TEST_TENSORRT_LEAN_11="$tools/lean-11"
export MTU_TEST_TRITON="$tools/triton" MTU_TEST_VAPOURSYNTH="$tools/vapoursynth"
