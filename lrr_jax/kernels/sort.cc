// Sorts entries by row and then by column, for sort.py. Repeats keep their order.
//
// One pass deals the entries into bands of rows; each band is then radix sorted in cache.

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <future>
#include <numeric>
#include <stdexcept>
#include <vector>

namespace {

constexpr int kDigit = 11;
constexpr int64_t kBand = 1 << 14, kMostBands = 1024;

int bits_for(int64_t count) {
  int bits = 0;
  while (int64_t(1) << bits < count) ++bits;
  return bits;
}

// Calls body(half, first, last) for both halves of n entries, on two threads if they are many.
template <typename F>
void in_halves(int64_t n, F body) {
  auto second = std::async(n > kBand ? std::launch::async : std::launch::deferred, body, 1, n / 2, n);
  body(0, 0, n / 2);
  second.get();
}

template <typename T>
struct Columns {
  int32_t *rows, *cols;
  T* values;

  explicit Columns(void** at) : rows((int32_t*)at[0]), cols((int32_t*)at[1]), values((T*)at[2]) {}
};

template <typename T>
void sort(int64_t n, int64_t d1, int64_t d2, Columns<T> in, Columns<T> out) {
  const int band_bits = bits_for(d1 / std::min(n / kBand + 1, kMostBands)), col_bits = bits_for(d2);
  const int64_t bands = (d1 >> band_bits) + 1;
  std::vector<int64_t> next[2] = {std::vector<int64_t>(bands), std::vector<int64_t>(bands)}, starts{0};
  in_halves(n, [&](int half, int64_t first, int64_t last) {
    for (int64_t e = first; e < last; ++e) {
      if (in.rows[e] < 0 || in.rows[e] >= d1 || in.cols[e] < 0 || in.cols[e] >= d2)
        throw std::out_of_range("index");
      ++next[half][in.rows[e] >> band_bits];
    }
  });
  for (int64_t band = 0; band < bands; ++band) {
    starts.push_back(starts[band] + next[0][band] + next[1][band]);
    next[1][band] = starts[band] + next[0][band], next[0][band] = starts[band];
  }
  in_halves(n, [&](int half, int64_t first, int64_t last) {
    for (int64_t e = first; e < last; ++e) {
      const int64_t place = next[half][in.rows[e] >> band_bits]++;
      out.rows[place] = in.rows[e], out.cols[place] = in.cols[e], out.values[place] = in.values[e];
    }
  });

  std::atomic<int64_t> taken{0};
  in_halves(n, [&](int, int64_t, int64_t) {
    struct Item { uint64_t key; T value; };
    std::vector<Item> items, spare;
    for (int64_t band; (band = taken++) < bands;) {
      int64_t e = starts[band];
      items.resize(starts[band + 1] - e), spare.resize(items.size());
      for (Item& item : items)
        item = {uint64_t(out.rows[e]) << col_bits | out.cols[e], out.values[e]}, ++e;
      for (int shift = 0; shift < band_bits + col_bits; shift += kDigit, items.swap(spare)) {
        auto digit = [=](const Item& item) { return item.key >> shift & ((1 << kDigit) - 1); };
        int64_t places[(1 << kDigit) + 1] = {};
        for (const Item& item : items) ++places[digit(item) + 1];
        std::partial_sum(places, places + (1 << kDigit), places);
        for (const Item& item : items) spare[places[digit(item)]++] = item;
      }
      e = starts[band];
      for (const Item& item : items) {
        out.rows[e] = item.key >> col_bits, out.cols[e] = item.key & ((uint64_t(1) << col_bits) - 1);
        out.values[e++] = item.value;
      }
    }
  });
}

}  // namespace

// `arrays` are rows, columns and values, and then the same for the result. False if an index is out
// of range, or if memory or threads ran out.
extern "C" __attribute__((visibility("default"))) bool lrr_sort(
    int64_t n, int64_t d1, int64_t d2, int64_t value_bytes, void** arrays) {
  try {
    if (value_bytes == 4) sort(n, d1, d2, Columns<uint32_t>(arrays), Columns<uint32_t>(arrays + 3));
    else sort(n, d1, d2, Columns<uint64_t>(arrays), Columns<uint64_t>(arrays + 3));
    return true;
  } catch (const std::exception&) {
    return false;
  }
}
