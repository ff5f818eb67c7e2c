// Runs the matching kernels on cases from stdin, each tensor in an allocation of its exact size.

#include <cassert>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <vector>

#include "cuda/launches.h"

using namespace mtu::cuda;

extern "C" void shim_launch(const Launch* launch, void* argument, int backwards);

int main() {
  struct {
    int rows, columns, feature_channels, detail_channels, half, channels_last, first, backwards;
  } header;
  while (std::fread(&header, sizeof header, 1, stdin) == 1) {
    const auto [rows, columns, features, details, half, channels_last, first, backwards] = header;
    std::vector<void*> held;
    const auto buffer = [&](size_t bytes, bool read) {
      void*& data = held.emplace_back();
      const bool allocated = posix_memalign(&data, 256, bytes + !bytes) == 0;
      assert(allocated);
      std::memset(data, 0xff, bytes);  // NaN, to show any read before a write
      const bool filled = !read || std::fread(data, bytes, 1, stdin) == 1;
      assert(filled);
      return data;
    };
    const auto cell_bytes = [&](int channels) {
      const int stored = header.channels_last ? (channels + 7) / 8 * 8 : channels;
      return size_t{1} * header.rows * header.columns * stored * (header.half ? 2 : 4);
    };
    const size_t detail_bytes = cell_bytes(details) * mtu::kCell * mtu::kCell;
    const size_t move_bytes = 2 * sizeof(int) * rows * columns;
    Operands o{};
    o.rows = rows, o.columns = columns, o.feature_channels = features, o.detail_channels = details;
    o.half = half, o.channels_last = channels_last, o.first = &header.first;
    if (features) o.features = buffer(cell_bytes(features), true);
    if (features) o.previous_features = buffer(cell_bytes(features), true);
    o.detail = buffer(detail_bytes, true);
    o.previous_detail = buffer(detail_bytes, true);
    o.displacement = static_cast<int*>(buffer(move_bytes, !features));
    o.warped = buffer(detail_bytes, false);
    o.workspace = buffer(workspace_bytes(o), false);
    Launch launches[kMostLaunches];
    for (int i = 0, count = matching_launches(o, launches); i < count; ++i) {
      shim_launch(&launches[i], &o, backwards);
    }
    std::fwrite(o.warped, detail_bytes, 1, stdout);
    std::fwrite(o.displacement, move_bytes, 1, stdout);
    std::fflush(stdout);
    for (void* data : held) std::free(data);
  }
}
