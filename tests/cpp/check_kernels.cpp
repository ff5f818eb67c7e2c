// Holds one build of the vector kernels to plain loops, for the builds that Python cannot load.
// Link it with a file of plugins/cpu/vector, and name that file's table in MTU_CHECKED.

#include <cmath>
#include <cstdio>
#include <random>

#include "cpu/kernels.h"
#include "cpu/phase_filter.h"

namespace mtu::cpu {
extern const Kernels MTU_CHECKED;
}

namespace {

using namespace mtu::cpu;
const Kernels& checked = MTU_CHECKED;

void expect(bool holds, const char* what) {
  if (holds) return;
  std::fprintf(stderr, "wrong: %s\n", what);
  std::exit(1);
}

// The sum of n unit values errs by 2e-4 at most, as in test_cpu_operators.py. FP16 adds its own
// step.
void expect_near(double got, double wanted, bool coarse, const char* what) {
  expect(std::abs(got - wanted) < (coarse ? 4e-3 : 2e-4), what);
}

// Words round a product by about 5e-5. Winograd's method magnifies that by 20 on average, or by 100
// for a filter of size 5, and by several times more at a tile's corners.
void expect_near_in_words(double got, double wanted, int size, const char* what) {
  expect(std::abs(got - wanted) < (size == 5 ? 1e-1 : 2e-2), what);
}

double value_of(Half bits) {
  const int exponent = bits >> 10 & 31, fraction = bits & 1023;
  const double size = exponent == 31 ? (fraction ? NAN : INFINITY)
                      : exponent     ? std::ldexp(1024 + fraction, exponent - 25)
                                     : std::ldexp(fraction, -24);
  return bits >> 15 ? -size : size;
}

std::mt19937 generator;

// Exactly as large as it must be, for the sanitizer's sake. It starts with random values below 2.
struct Values {
  bool half;
  std::vector<Half> halves;
  std::vector<float> floats;

  explicit Values(Index count, bool is_half = false, double scale = 1) : half(is_half) {
    (half ? halves.reserve(count) : floats.reserve(count));
    for (Index i = 0; i < count; ++i) {
      const Half bits = (0x3000 + generator() % 0x1000) | (generator() & 0x8000);
      half ? halves.push_back(bits) : floats.push_back(value_of(bits) * scale);
    }
  }
  void* data() { return half ? static_cast<void*>(halves.data()) : floats.data(); }
  double operator[](Index i) const { return half ? value_of(halves[i]) : floats[i]; }
};

struct Map : Values {
  Grid grid;
  int channels;

  Map(Grid size, int count, bool is_half = false)
      : Values(size.pixels() * count, is_half), grid(size), channels(count) {}
  View view() { return View::dense(data(), half, channels, grid.area()); }
  Planes planes() { return {data(), channels, half, grid}; }
  bool has(int y, int x) const { return y >= 0 && y < grid.height && x >= 0 && x < grid.width; }
  double pixel(int y, int x, int c) const {
    return has(y, x) ? (*this)[(y * grid.width + x) * channels + c] : 0;
  }
  double plane(int y, int x, int c) const {
    return has(y, x) ? (*this)[(c * grid.height + y) * grid.width + x] : 0;
  }
};

template <typename Visit>
void for_samples(Grid grid, int channels, Visit visit) {
  for (int y = 0; y < grid.height; ++y) {
    for (int x = 0; x < grid.width; ++x) {
      for (int c = 0; c < channels; ++c) visit(y, x, c);
    }
  }
}

struct Weights {
  Values values, bias;
  Filter filter;

  Weights(int outputs, int inputs, int size, int padding)
      : values(outputs * inputs * size * size, false, 1 / std::sqrt(inputs * size * size)),
        bias(outputs),
        filter(Filter::dense(values.floats.data(), outputs, inputs, size, padding)) {}

  // `read` takes a tap's row and column, and an input.
  template <typename Read>
  double activation(int output, Read read) const {
    double sum = bias[output];
    for_samples({filter.size, filter.size}, filter.inputs, [&](int y, int x, int c) {
      sum +=
          filter.tap(y, x)[output * filter.output_stride + c * filter.input_stride] * read(y, x, c);
    });
    return std::max(sum, 0.);
  }
};

// Two sources and a skip, into part of a map whose other pixels must stay as they are.
void check_same_size(int size, Grid grid, int inputs, int outputs, Rounding rounding,
                     bool in_place = false) {
  const bool half = rounding != Rounding::kFine;
  Map a(grid, inputs, half), b(grid, inputs, half), skip(grid, outputs, half);
  Map result = in_place ? skip : Map(grid, outputs, half);
  const Map before = result;
  const Weights w(outputs, 2 * inputs, size, size / 2);
  const View part = result.view().cropped({1, 0, grid.height, grid.width - 1});
  checked.winograd(w.filter, rounding)
      ->run({a.view(), b.view()},
            {{part, w.bias.floats.data(), true, in_place ? part : skip.view()}}, serial);
  for_samples(grid, outputs, [&](int y, int x, int o) {
    if (y == 0 || x == grid.width - 1) {
      return expect(result.pixel(y, x, o) == before.pixel(y, x, o), "a pixel outside the view");
    }
    const double active = w.activation(o, [&](int i, int j, int c) {
      return (c < inputs ? a : b).pixel(y + i - size / 2, x + j - size / 2, c % inputs);
    });
    const double got = result.pixel(y, x, o), wanted = active + skip.pixel(y, x, o);
    if (rounding == Rounding::kWords)
      return expect_near_in_words(got, wanted, size, "a convolution in words");
    expect_near(got, wanted, half, "a convolution");
  });
}

void check_stride_two(Grid grid, int inputs, int outputs, bool transposed, Rounding rounding) {
  const Grid scaled = transposed ? Grid{2 * grid.height, 2 * grid.width}
                                 : Grid{divide_up(grid.height, 2), divide_up(grid.width, 2)};
  Map source(grid, inputs), result(scaled, outputs);
  const Weights w(outputs, inputs, transposed ? 4 : 3, 1);
  std::vector<Target> targets;
  for (const View& view : transposed ? result.view().phases() : std::vector{result.view()}) {
    targets.push_back({view, w.bias.floats.data(), true});
  }
  checked.winograd(PhaseFilter(w.filter, transposed).filter, rounding)
      ->run(transposed ? std::vector{source.view()} : source.view().phases(), targets, serial);
  for_samples(scaled, outputs, [&](int y, int x, int o) {
    const double active = w.activation(o, [&](int i, int j, int c) {
      if (!transposed) return source.pixel(2 * y + i - 1, 2 * x + j - 1, c);
      const int down = y + 1 - i, across = x + 1 - j;
      return down % 2 || across % 2 ? 0 : source.pixel(down / 2, across / 2, c);
    });
    if (rounding == Rounding::kWords)
      return expect_near_in_words(result.pixel(y, x, o), active, 2, "words of stride 2");
    expect_near(result.pixel(y, x, o), active, false, "a convolution of stride 2");
  });
}

void check_stride_four(Grid cells, int inputs, int outputs, Rounding rounding) {
  const bool half = rounding != Rounding::kFine;
  const Grid grid{4 * cells.height, 4 * cells.width};
  Map a(grid, inputs, half), b(grid, inputs), result(cells, outputs, half);
  const Weights w(outputs, inputs, 5, 1);
  checked.strided(w.filter, w.bias.floats.data(), 4, rounding)
      ->run({a.view(), b.view()}, result.planes(), cells.area());
  for_samples(cells, outputs, [&](int y, int x, int o) {
    const double active = w.activation(o, [&](int i, int j, int c) {
      return a.pixel(4 * y + i - 1, 4 * x + j - 1, c) + b.pixel(4 * y + i - 1, 4 * x + j - 1, c);
    });
    expect_near(result.plane(y, x, o), active, half, "a convolution of stride 4");
  });
}

void check_gradients(int size, Grid grid, int inputs, int outputs) {
  Map source(grid, inputs), gradient(grid, outputs), active(grid, outputs), gated(grid, outputs);
  Values bias(outputs), taps(size * size * inputs * outputs);
  checked.bias_gradient(gradient.floats.data(), active.floats.data(), grid.pixels(), outputs,
                        gated.floats.data(), bias.floats.data());
  checked.weight_gradient(size, size / 2, {source.view()}, {gated.view()}, taps.floats.data());
  const double scale = 1 / std::sqrt(grid.pixels());
  for (int o = 0; o < outputs; ++o) {
    const auto total = [&](auto factor) {
      double sum = 0;
      for_samples(grid, 1, [&](int y, int x, int) {
        if (active.pixel(y, x, o) > 0) sum += gradient.pixel(y, x, o) * factor(y, x);
      });
      return sum * scale;
    };
    expect_near(bias[o] * scale, total([](int, int) { return 1; }), false, "a bias's gradient");
    for_samples({size, size}, inputs, [&](int i, int j, int c) {
      expect_near(
          taps[((i * size + j) * inputs + c) * outputs + o] * scale,
          total([&](int y, int x) { return source.pixel(y + i - size / 2, x + j - size / 2, c); }),
          false, "a weight's gradient");
    });
  }
}

void check_layouts(Grid grid, int channels, bool half) {
  Map planes(grid, channels, half), back(grid, channels, half);
  Map pixels(grid, std::max(channels, kLeastChannels), half);
  for (int y = 0; y < grid.height; ++y) {
    std::vector<const char*> lines;
    for (int c = 0; c < channels; ++c) lines.push_back(planes.planes().at(c, y, 0));
    checked.interleave(lines.data(), channels, pixels.view(), y);
  }
  checked.deinterleave(pixels.view(), back.planes());
  for_samples(grid, pixels.channels, [&](int y, int x, int c) {
    expect(pixels.pixel(y, x, c) == (c < channels ? planes.plane(y, x, c) : 0), "interleaving");
  });
  expect(back.halves == planes.halves && back.floats == planes.floats, "deinterleaving");
}

// Every FP16 value, and every tie between two neighbours with the floats on each side of it.
void check_fp16() {
  std::vector<Half> all(1 << 16);
  for (size_t i = 0; i < all.size(); ++i) all[i] = static_cast<Half>(i);
  std::vector<float> wide(all.size());
  checked.widen(all.data(), all.size(), wide.data());
  for (const Half bits : all) {
    expect(std::isnan(value_of(bits)) ? std::isnan(wide[bits]) : wide[bits] == value_of(bits),
           "widening");
  }
  constexpr int kInfinite = 0x7c00;
  Map floats({1, kInfinite}, 8), halves({1, kInfinite}, 8, true);
  for (int i = 0; i < kInfinite; ++i) {
    const float tie = (wide[i] + (i + 1 < kInfinite ? wide[i + 1] : 65536)) / 2;
    const float cases[] = {
        wide[i], std::nextafter(tie, 0.f), tie, std::nextafter(tie, 1e9f), -wide[i], -tie, 1e9f,
        NAN};
    std::copy_n(cases, 8, &floats.floats[8 * i]);
  }
  checked.deinterleave(floats.view(), halves.planes());
  for (int i = 0; i < kInfinite; ++i) {
    const int even = i + i % 2;
    const int wanted[] = {i, i, even, i + 1, 0x8000 | i, 0x8000 | even, kInfinite};
    for (int c = 0; c < 7; ++c) expect(halves.halves[c * kInfinite + i] == wanted[c], "narrowing");
    expect(std::isnan(halves.plane(0, i, 7)), "narrowing NaN");
  }
}

void check_match(Grid cells, int channels, Rounding rounding) {
  const bool half = rounding != Rounding::kFine;
  Map now(cells, channels, half), before(cells, channels, half);
  std::vector<int32_t> moves(2 * cells.pixels());
  checked.match(now.planes(), before.planes(), moves.data(), rounding, serial);
  const auto unit = [&](const Map& map) {
    Map result(cells, channels);
    for_samples(cells, channels, [&](int y, int x, int c) {
      double squares = 0;
      for (int k = 0; k < channels; ++k) squares += map.plane(y, x, k) * map.plane(y, x, k);
      result.floats[(y * cells.width + x) * channels + c] = map.plane(y, x, c) / std::sqrt(squares);
    });
    return result;
  };
  const Map a = unit(now), b = unit(before);
  Map cosines(cells, 441);
  for_samples(cells, 441, [&](int y, int x, int d) {
    float& sum = cosines.floats[(y * cells.width + x) * 441 + d] = 0;
    for (int c = 0; c < channels; ++c) {
      sum += a.pixel(y, x, c) * b.pixel(y + d / 21 - 10, x + d % 21 - 10, c);
    }
  });
  for_samples(cells, 1, [&](int y, int x, int) {
    double scores[441] = {};
    for_samples({5, 5}, 441,
                [&](int i, int j, int d) { scores[d] += cosines.pixel(y + i - 2, x + j - 2, d); });
    const int dx = moves[y * cells.width + x], dy = moves[cells.pixels() + y * cells.width + x];
    expect(std::abs(dx) <= 10 && std::abs(dy) <= 10, "a displacement's reach");
    expect_near(scores[(dy + 10) * 21 + dx + 10], *std::max_element(scores, scores + 441), false,
                "a displacement");
  });
}

// Rows that point the same way as their weights give the largest sums that words can have.
void check_largest_sums(int inputs, float value) {
  Map source({8, 8}, inputs), result({8, 8}, 8), cells({2, 2}, 8);
  std::fill(source.floats.begin(), source.floats.end(), value);
  Weights w(8, inputs, 5, 1);
  std::fill(w.values.floats.begin(), w.values.floats.end(), 1.f);
  const float zeros[8] = {};
  checked.winograd(Filter::dense(w.filter.data, 8, inputs, 3, 1), Rounding::kWords)
      ->run({source.view()}, {{result.view()}}, serial);
  checked.strided(w.filter, zeros, 4, Rounding::kWords)
      ->run({source.view()}, cells.planes(), cells.grid.area());
  for (const double each :
       {result.pixel(3, 3, 0) / (9 * inputs), cells.plane(1, 1, 0) / (25 * inputs)}) {
    expect(std::isnan(value) ? std::isnan(each) : std::abs(each - value) <= 1e-2 * value,
           "the largest sums");
  }
}

void check_words() {
  constexpr Rounding kWords = Rounding::kWords;
  for (const int outputs : {8, 9, 13, 18, 20, 26, 31, 38, 52}) {
    check_same_size(3, {4, 8}, outputs, outputs, kWords, /*in_place=*/outputs % 2);
  }
  check_same_size(3, {31, 44}, 8, 8, kWords);
  check_same_size(5, {19, 20}, 11, 10, kWords);
  for (const bool transposed : {false, true})
    check_stride_two({15, 16}, 13, 10, transposed, kWords);
  check_stride_four({2, 9}, 9, 20, kWords);
  check_match({13, 6}, 7, kWords);
  for (const float value : {0.f, 1e-6f, 6e4f, NAN}) check_largest_sums(value > 1 ? 256 : 13, value);
}

}  // namespace

int main() {
  // Between them, these counts take every kind of panel at every vector width.
  for (const int outputs : {8, 9, 13, 18, 20, 26, 31, 38, 52}) {
    check_same_size(3, {4, 8}, 9, outputs, Rounding::kFine);
    check_same_size(3, {4, 8}, 9, outputs, Rounding::kFine, /*in_place=*/true);
    check_gradients(3, {3, 7}, 9, outputs);
  }
  for (const bool half : {false, true}) {
    const Rounding rounding = half ? Rounding::kCoarse : Rounding::kFine;
    check_same_size(3, {31, 44}, 8, 8, rounding);    // more than one block
    check_same_size(3, {23, 24}, 20, 41, rounding);  // wide enough for the larger tile
    check_same_size(5, {19, 20}, 11, 10, rounding);
    check_stride_four({2, 9}, 9, half ? 3 : 20, rounding);
    for (const int channels : {3, 26}) check_layouts({2, half ? 5 : 37}, channels, half);
    check_match(half ? Grid{13, 6} : Grid{3, 47}, half ? 4 : 5, rounding);
  }
  for (const bool transposed : {false, true})
    check_stride_two({15, 16}, 9, 10, transposed, Rounding::kFine);
  check_gradients(3, {31, 37}, 8, 8);
  check_gradients(5, {7, 13}, 19, 17);
  check_fp16();
  if (std::strncmp(checked.name, "AVX", 3) || has_fast_words()) check_words();
  std::puts(checked.name);
}
