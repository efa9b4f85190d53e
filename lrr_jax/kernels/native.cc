// CPU versions of the products in portable.py, which defines what each one computes.
//
// Operands may carry leading batch axes, of length 1 where they are shared. Entries whose index
// is out of range are skipped. No sum depends on the number of threads, so results repeat exactly.

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <memory>
#include <numeric>
#include <thread>
#include <type_traits>
#include <vector>

#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;
#define INLINE __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 4")

namespace {

using Index = int32_t;
using In = ffi::AnyBuffer;
using Indices = ffi::Buffer<ffi::S32>;
using Out = ffi::Result<ffi::AnyBuffer>;
template <int N>
using Int = std::integral_constant<int, N>;

// ---- Vectors, as wide as the processor allows ----

template <typename T, int Bytes>
struct Simd {
  typedef T Vector __attribute__((vector_size(Bytes), aligned(sizeof(T)), may_alias));
  static constexpr int lanes = Bytes / sizeof(T);
  INLINE static Vector& at(const T* p) { return *(Vector*)p; }
  INLINE static T sum(const Vector& x) {
    if constexpr (lanes == 1) {
      return x[0];
    } else {
      using Half = Simd<T, Bytes / 2>;
      return Half::sum(Half::at((T*)&x) + Half::at((T*)&x + lanes / 2));
    }
  }
};

// Both take whole vectors, then pass the remainder to vectors of half the width.
template <int Bytes, typename T>
INLINE inline T dot(const T* a, const T* b, int64_t n) {
  using S = Simd<T, Bytes>;
  T total = 0;
  const int64_t whole = n & -S::lanes;
  if (whole) {
    typename S::Vector partial = S::at(a) * S::at(b);
    for (int64_t k = S::lanes; k < whole; k += S::lanes) partial += S::at(a + k) * S::at(b + k);
    total = S::sum(partial);
    if (whole == n) return total;
  }
  if constexpr (S::lanes > 1) {
    const T rest = dot<Bytes / 2>(a + whole, b + whole, n & (S::lanes - 1));
    return whole ? total + rest : rest;
  }
  return total;
}

template <int Bytes, typename T>
INLINE inline void add_scaled(T* out, T scale, const T* a, int64_t n) {
  using S = Simd<T, Bytes>;
  const int64_t whole = n & -S::lanes;
  for (int64_t k = 0; k < whole; k += S::lanes) S::at(out + k) += scale * S::at(a + k);
  if constexpr (S::lanes > 1)
    if (whole < n) add_scaled<Bytes / 2>(out + whole, scale, a + whole, n & (S::lanes - 1));
}

template <typename T>
INLINE inline void prefetch(const T* row, int64_t n) {
  for (int64_t k = 0; k < n; k += 64 / sizeof(T)) __builtin_prefetch(row + k);
}

// Calls body(vector bytes), inlined into a function compiled for the best instructions at hand.
#if defined(__x86_64__)
template <typename F>
__attribute__((target("avx512f,avx512vl,avx512dq,fma"))) void on_avx512(F body) { body(Int<64>()); }
template <typename F>
__attribute__((target("avx2,fma"))) void on_avx2(F body) { body(Int<32>()); }
#endif

template <typename F>
void vectorised(F body) {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512dq"))
    return on_avx512(body);
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return on_avx2(body);
#endif
  body(Int<16>());
}

// Calls body(width), with a compile-time constant for the small ranks where loops would dominate.
template <int Largest = 10, typename F>
void with_width(int64_t width, F body) {
  if constexpr (Largest == 0) body(width);
  else if (width == Largest) body(Int<Largest>());
  else with_width<Largest - 1>(width, body);
}

// A stretch of a row held in N registers. Where they do not divide it, the last two overlap.
template <typename T, int Bytes, int N>
struct Tile {
  using S = Simd<T, Bytes>;
  static constexpr int count = N, span = N * S::lanes;
  typename S::Vector part[N];
  int64_t last;  // where the last register starts

  template <typename F>
  INLINE void each(F body) {
#pragma GCC unroll 16
    for (int q = 0; q < N; ++q) body(part[q], q < N - 1 ? q * S::lanes : last);
  }
  INLINE void load(const T* p) { each([=](auto& x, int64_t at) INLINE { x = S::at(p + at); }); }
  INLINE void store(T* p) { each([=](auto& x, int64_t at) INLINE { S::at(p + at) = x; }); }
};

// Calls body(tile, offset) for stretches that cover a row of more than kNarrow numbers.
constexpr int kNarrow = 15;
template <typename T, typename F>
void for_tiles(int64_t width, F body) {
  int64_t lanes;
  vectorised([&](auto bytes) INLINE { lanes = bytes / sizeof(T); });
  for (int64_t offset = 0, size; offset < width; offset += size) {
    size = width - offset <= 12 * lanes ? width - offset : 8 * lanes;
    with_width<12>((size + lanes - 1) / lanes, [=](auto count) {
      if constexpr (!std::is_integral_v<decltype(count)>)
        vectorised([=](auto bytes) INLINE {
          body(Tile<T, bytes, decltype(count)::value>{{}, size - lanes}, offset);
        });
    });
  }
}

// ---- Threads, batches and dtypes ----

constexpr int64_t kWorthAThread = 400'000;  // multiply-adds; waking a thread costs about as much

// The caller works too, and waits only for tasks already begun, so a busy pool cannot deadlock it.
template <typename F>
void parallel(ffi::ThreadPool& pool, int64_t tasks, int64_t work, F task) {
  struct Counters { std::atomic<int64_t> next{0}, done{0}; };
  const int64_t threads = std::min({tasks, pool.num_threads(), work / kWorthAThread});
  if (threads < 2) {
    for (int64_t t = 0; t < tasks; ++t) task(t);
    return;
  }
  auto counters = std::make_shared<Counters>();
  auto drain = [counters, tasks, &task] {
    for (int64_t t; (t = counters->next++) < tasks; ++counters->done) task(t);
  };
  for (int64_t t = 1; t < threads; ++t) pool.Schedule(decltype(drain)(drain));
  drain();
  while (counters->done < tasks) std::this_thread::yield();
}

template <typename Buffer>
int64_t dim(const Buffer& buffer, int from_end) {
  return buffer.dimensions()[buffer.dimensions().size() - from_end];
}

struct Batch {
  ffi::Span<const int64_t> shape;
  int64_t size = 1;

  Batch(const In& out, int core_axes)
      : shape(out.dimensions().begin(), out.dimensions().size() - core_axes) {
    for (int64_t length : shape) size *= length;
  }

  template <typename T, typename Buffer>
  T* item(const Buffer& buffer, int64_t position) const {
    const auto dims = buffer.dimensions();
    int64_t offset = 0, stride = 1;
    for (size_t axis = dims.size(); axis-- > 0; stride *= dims[axis]) {
      if (axis >= shape.size()) continue;
      if (dims[axis] > 1) offset += position % shape[axis] * stride;
      position /= shape[axis];
    }
    return static_cast<T*>(buffer.untyped_data()) + offset;
  }
};

template <typename F>
ffi::Error with_dtype(const In& buffer, F body) {
  if (buffer.element_type() == ffi::F32) body(float());
  else if (buffer.element_type() == ffi::F64) body(double());
  else return ffi::Error::InvalidArgument("the kernels take float32 or float64");
  return ffi::Error::Success();
}

INLINE inline bool within(int64_t index, int64_t size) { return uint64_t(index) < uint64_t(size); }

// ---- The kernels ----

constexpr int64_t kAhead = 8;           // entries between a prefetch and its use
constexpr int64_t kCacheBytes = 1 << 19;  // smaller factors stay in cache unaided

ffi::Error Sample(ffi::ThreadPool pool, Indices rows, Indices cols, In u, In v, Out out) {
  const Batch batch(*out, 1);
  const int64_t n = dim(rows, 1), d1 = dim(u, 2), d2 = dim(v, 2), k = dim(u, 1);
  const int64_t block = 8192, blocks = (n + block - 1) / block;
  return with_dtype(u, [&](auto zero) {
    using T = decltype(zero);
    const bool far = (d1 + d2) * k * sizeof(T) > kCacheBytes;
    parallel(pool, batch.size * blocks, batch.size * n * (k + 8), [&](int64_t task) {
      const int64_t b = task / blocks, first = task % blocks * block;
      const int64_t last = std::min(n, first + block);
      const Index *i = batch.item<Index>(rows, b), *j = batch.item<Index>(cols, b);
      const T *left = batch.item<T>(u, b), *right = batch.item<T>(v, b);
      T* result = batch.item<T>(*out, b);
      if (k > kNarrow) {
        std::fill(result + first, result + last, zero);
        return for_tiles<T>(k, [=](auto tile, int64_t offset) INLINE {
          using S = typename decltype(tile)::S;
          typename S::Vector fresh;  // zero where the last register repeats the one before
          for (int lane = 0; lane < S::lanes; ++lane)
            fresh[lane] = tile.last + lane >= tile.span - S::lanes;
          for (int64_t e = first, held = -1; e < last; ++e) {
            if (!within(i[e], d1) || !within(j[e], d2)) continue;
            if (i[e] != held) {
              held = i[e];
              tile.load(left + held * k + offset);
              tile.part[tile.count - 1] *= fresh;
            }
            if (const int64_t soon = e + kAhead; tile.count > 2 && far && soon < last) {
              if (i[soon] != held) prefetch(left + i[soon] * k + offset, tile.span);
              prefetch(right + j[soon] * k + offset, tile.span);
            }
            const T* other = right + j[e] * k + offset;
            typename S::Vector total = {};
            tile.each([&](auto& x, int64_t at) INLINE { total += x * S::at(other + at); });
            result[e] += S::sum(total);
          }
        });
      }
      with_width(k, [=](auto width) {
        vectorised([=](auto bytes) INLINE {
          for (int64_t e = first; e < last; ++e) {
            const int64_t row = i[e], col = j[e];
            if (far && e + kAhead < last) {
              if (i[e + kAhead] != row) prefetch(left + int64_t(i[e + kAhead]) * width, width);
              prefetch(right + int64_t(j[e + kAhead]) * width, width);
            }
            result[e] = within(row, d1) && within(col, d2)
                            ? dot<bytes>(left + row * width, right + col * width, width) : 0;
          }
        });
      });
    });
  });
}

// The first output row of each thread's range, by quantiles of a sample of the entries.
int64_t boundary(const Index* rows, int64_t n, int64_t size, int64_t part, int64_t parts) {
  if (part == 0) return 0;
  if (part == parts) return size;
  std::vector<Index> probe(1024);
  for (size_t p = 0; p < probe.size(); ++p) probe[p] = rows[p * n / probe.size()];
  auto quantile = probe.begin() + probe.size() * part / parts;
  std::nth_element(probe.begin(), quantile, probe.end());
  return std::clamp<int64_t>(*quantile, 0, size);
}

// Lists the entries with a row from `low` to `low + owned` and a column below `d2`; counts them.
constexpr int64_t kChunk = 1024;
int64_t pick(const Index* rows, const Index* cols, int64_t n, uint32_t low, uint32_t owned,
             uint32_t d2, Index* __restrict picked) {
  Index count = 0;
  vectorised([=, &count](auto) INLINE {
    Index mine[kChunk], total = 0;
    for (int64_t e = 0; e < n; ++e) total += mine[e] = (rows[e] - low < owned) & (cols[e] < d2);
    if (total == n) std::iota(picked, picked + n, 0);
    else if (total)  // a branch here would be mispredicted half the time
      for (int64_t e = 0, p = 0; e < n; p += mine[e++]) picked[p] = e;
    count = total;
  });
  return count;
}

// Each thread owns a range of output rows and picks out their entries: no locks, no second copy.
ffi::Error Spread(ffi::ThreadPool pool, Indices rows, Indices cols, In weights, In v, Out out) {
  const Batch batch(*out, 2);
  const int64_t n = dim(rows, 1), d1 = dim(*out, 2), d2 = dim(v, 2), k = dim(v, 1);
  const bool split = batch.size == 1 && k > 10 && n * k >= 4 * kWorthAThread;
  const int64_t parts = split ? std::clamp<int64_t>(pool.num_threads(), 1, 8) : 1;
  return with_dtype(v, [&](auto zero) {
    using T = decltype(zero);
    const bool far = (d1 + d2) * k * sizeof(T) > kCacheBytes;
    parallel(pool, batch.size * parts, batch.size * n * (k + 8), [&](int64_t task) {
      const int64_t b = task / parts;
      const Index *i = batch.item<Index>(rows, b), *j = batch.item<Index>(cols, b);
      const T *scale = batch.item<T>(weights, b), *right = batch.item<T>(v, b);
      T* result = batch.item<T>(*out, b);
      const int64_t low = boundary(i, n, d1, task % parts, parts);
      const int64_t owned = boundary(i, n, d1, task % parts + 1, parts) - low;
      std::fill_n(result + low * k, owned * k, zero);
      if (k <= kNarrow && !far && parts == 1)
        return with_width(k, [=](auto width) {
          vectorised([=](auto bytes) INLINE {
            for (int64_t e = 0; e < n; ++e)
              if (within(i[e], d1) & within(j[e], d2))
                add_scaled<bytes>(result + int64_t(i[e]) * width, scale[e],
                                  right + int64_t(j[e]) * width, width);
          });
        });
      for (int64_t first = 0; first < n; first += kChunk) {
        const Index *to = i + first, *from = j + first;
        const T* weight = scale + first;
        Index list[kChunk];
        const Index* picked = list;
        const int64_t count = pick(to, from, std::min(kChunk, n - first), low, owned, d2, list);
        auto look_ahead = [=](int64_t p, int64_t offset, int64_t span) INLINE {
          if (!far || p + kAhead >= count) return;
          const Index now = picked[p], soon = picked[p + kAhead];
          if (to[soon] != to[now]) prefetch(result + to[soon] * k + offset, span);
          if (from[soon] != from[now]) prefetch(right + from[soon] * k + offset, span);
        };
        if (k > kNarrow) {
          for_tiles<T>(k, [=](auto sum, int64_t offset) INLINE {
            using S = typename decltype(sum)::S;
            for (int64_t p = 0; p < count;) {  // a run of entries in one row stays in registers
              const int64_t row = to[picked[p]];
              sum.load(result + row * k + offset);
              do {
                if (sum.count > 2) look_ahead(p, offset, sum.span);
                const T factor = weight[picked[p]], *term = right + from[picked[p]] * k + offset;
                sum.each([=](auto& x, int64_t at) INLINE { x += factor * S::at(term + at); });
              } while (++p < count && to[picked[p]] == row);
              sum.store(result + row * k + offset);
            }
          });
          continue;
        }
        with_width(k, [=](auto width) {
          vectorised([=](auto bytes) INLINE {
            for (int64_t p = 0; p < count; ++p) {
              look_ahead(p, 0, width);
              const Index e = picked[p];
              add_scaled<bytes>(result + int64_t(to[e]) * width, weight[e],
                                right + int64_t(from[e]) * width, width);
            }
          });
        });
      }
    });
  });
}

// One matrix in each vector lane: A = L L', M = inverse(L), inverse(A) = M' M, all in place.
ffi::Error Invert(ffi::ThreadPool pool, In packed, In rhs, Out solution, Out inverse, Out log_det) {
  const Batch batch(*solution, 2);
  const int64_t d = dim(rhs, 2), k = dim(rhs, 1), size = dim(packed, 1);
  const int64_t block = 256, blocks = (d + block - 1) / block;
  return with_dtype(rhs, [&](auto zero) {
    using T = decltype(zero);
    parallel(pool, batch.size * blocks, batch.size * d * size * (k + 16), [&](int64_t task) {
      const int64_t b = task / blocks, last = std::min(d, (task % blocks + 1) * block);
      const T *a_in = batch.item<T>(packed, b), *x_in = batch.item<T>(rhs, b);
      T *a_out = batch.item<T>(*inverse, b), *x_out = batch.item<T>(*solution, b);
      T* log_out = batch.item<T>(*log_det, b);
      std::vector<T> scratch((size + k + 1) * 64 / sizeof(T));
      T* const work = (T*)((uintptr_t(scratch.data()) + 63) & -64);
      vectorised([=](auto bytes) INLINE {
        using S = Simd<T, bytes>;
        using V = typename S::Vector;
        auto a = [=](int64_t r, int64_t c) INLINE { return work + (r * (r + 1) / 2 + c) * S::lanes; };
        auto x = [=](int64_t r) INLINE { return work + (size + r) * S::lanes; };
        for (int64_t first = task % blocks * block; first < last; first += S::lanes) {
          for (int lane = 0; lane < S::lanes; ++lane) {
            const int64_t m = std::min(first + lane, last - 1);
            for (int64_t p = 0; p < size; ++p) work[p * S::lanes + lane] = a_in[m * size + p];
            for (int64_t r = 0; r < k; ++r) x(r)[lane] = x_in[m * k + r];
          }
          double logs[S::lanes] = {}, product[S::lanes];
          std::fill_n(product, S::lanes, 1.0);
          for (int64_t c = 0; c < k; ++c) {  // L, with reciprocals on its diagonal
            for (int64_t r = c; r < k; ++r) {
              V s = S::at(a(r, c));
              for (int64_t p = 0; p < c; ++p) s -= S::at(a(r, p)) * S::at(a(c, p));
              S::at(a(r, c)) = r == c ? s : s * S::at(a(c, c));
              if (r > c) continue;
              for (int lane = 0; lane < S::lanes; ++lane) {
                const T root = std::sqrt(a(c, c)[lane]);
                a(c, c)[lane] = 1 / root;
                product[lane] *= root;  // logarithms are slow: take one only to stay in range
                if (c == k - 1 || product[lane] > 1e100 || product[lane] < 1e-100)
                  logs[lane] += 2 * std::log(product[lane]), product[lane] = 1;
              }
            }
          }
          for (int64_t r = 0; r < k; ++r) {  // the solution by substitution, which is stabler
            V s = S::at(x(r));
            for (int64_t p = 0; p < r; ++p) s -= S::at(a(r, p)) * S::at(x(p));
            S::at(x(r)) = s * S::at(a(r, r));
          }
          for (int64_t r = k; r-- > 0;) {
            V s = S::at(x(r));
            for (int64_t p = r + 1; p < k; ++p) s -= S::at(a(p, r)) * S::at(x(p));
            S::at(x(r)) = s * S::at(a(r, r));
          }
          for (int64_t r = 0; r < k; ++r)  // M
            for (int64_t c = 0; c < r; ++c) {
              V s = {};
              for (int64_t p = c; p < r; ++p) s -= S::at(a(r, p)) * S::at(a(p, c));
              S::at(a(r, c)) = s * S::at(a(r, r));
            }
          for (int64_t r = 0; r < k; ++r)  // M' M
            for (int64_t c = 0; c <= r; ++c) {
              V s = {};
              for (int64_t p = r; p < k; ++p) s += S::at(a(p, r)) * S::at(a(p, c));
              S::at(a(r, c)) = s;
            }
          for (int64_t lane = 0, m = first; lane < S::lanes && m < last; ++lane, ++m) {
            for (int64_t p = 0; p < size; ++p) a_out[m * size + p] = work[p * S::lanes + lane];
            for (int64_t r = 0; r < k; ++r) x_out[m * k + r] = x(r)[lane];
            log_out[m] = logs[lane];
          }
        }
      });
    });
  });
}

// Measures four matrices while adding in the previous four, which are still in cache, so that
// memory is read once and without pause.
ffi::Error Sense(ffi::ThreadPool pool, In matrices, Indices index, In point, In gains, In shifts,
                 Out measured, Out combined) {
  const Batch batch(*measured, 1);
  const int64_t n = dim(index, 1), count = dim(matrices, 2), d = dim(matrices, 1);
  const int64_t parts = batch.size > 1 || n * d < kWorthAThread ? 1 : n < 256 ? 2 : 8;
  return with_dtype(point, [&](auto zero) {
    using T = decltype(zero);
    std::vector<T> partial((parts - 1) * d);
    parallel(pool, batch.size * parts, 2 * batch.size * n * d, [&](int64_t task) {
      const int64_t b = task / parts, part = task % parts, last = n * (part + 1) / parts;
      const T *a = batch.item<T>(matrices, b), *x = batch.item<T>(point, b);
      const T *gain = batch.item<T>(gains, b), *shift = batch.item<T>(shifts, b);
      const Index* which = batch.item<Index>(index, b);
      T* y = batch.item<T>(*measured, b);
      T* g = part ? &partial[(part - 1) * d] : batch.item<T>(*combined, b);
      std::fill_n(g, d, zero);
      vectorised([=](auto bytes) INLINE {
        using S = Simd<T, bytes>;
        const int64_t whole = d & -S::lanes;
        const T *next[4], *held[4] = {g, g, g, g};
        T scale[4] = {};
        for (int64_t e = n * part / parts; e < last + 4; e += 4) {
          auto real = [&](int q) INLINE { return e + q < last && within(which[e + q], count); };
          for (int q = 0; q < 4; ++q) next[q] = real(q) ? a + which[e + q] * d : g;
          typename S::Vector dots[4] = {};
          for (int64_t p = 0; p < whole; p += S::lanes) {
            typename S::Vector total = S::at(g + p), here = S::at(x + p);
            for (int q = 0; q < 4; ++q) {
              dots[q] += S::at(next[q] + p) * here;
              total += scale[q] * S::at(held[q] + p);
            }
            S::at(g + p) = total;
          }
          for (int q = 0; q < 4; ++q) {
            add_scaled<bytes>(g + whole, scale[q], held[q] + whole, d - whole);
            const T value = S::sum(dots[q]) + dot<bytes>(next[q] + whole, x + whole, d - whole);
            if (e + q < last) y[e + q] = real(q) ? value : 0;
            scale[q] = real(q) ? gain[e + q] * value - shift[e + q] : 0;
            held[q] = next[q];
          }
        }
      });
    });
    T* g = batch.item<T>(*combined, 0);
    for (int64_t part = 1; part < parts; ++part) add_scaled<16>(g, T(1), &partial[(part - 1) * d], d);
  });
}

// Four rows of the matrix meet two columns of each factor, which are first laid out along them.
ffi::Error Flank(ffi::ThreadPool pool, In matrix, In u, In v, Out times_v, Out times_u) {
  const Batch batch(*times_v, 2);
  const int64_t d1 = dim(u, 2), d2 = dim(v, 2), k = dim(u, 1);
  return with_dtype(v, [&](auto zero) {
    using T = decltype(zero);
    parallel(pool, batch.size, batch.size * d1 * d2 * k / 4, [&](int64_t b) {
      const T *a = batch.item<T>(matrix, b), *left = batch.item<T>(u, b), *right = batch.item<T>(v, b);
      T *by_row = batch.item<T>(*times_v, b), *by_col = batch.item<T>(*times_u, b);
      std::vector<T> scratch(4 * d2);
      T *const x = scratch.data(), *const y = x + 2 * d2;
      vectorised([=](auto bytes) INLINE {
        using S = Simd<T, bytes>;
        const int64_t whole = d2 & -S::lanes;
        for (int64_t first = 0; first < k; first += 2) {
          const int64_t column[2] = {first, std::min(first + 1, k - 1)};
          for (int c = 0; c < 2; ++c)
            for (int64_t j = 0; j < d2; ++j) x[c * d2 + j] = right[j * k + column[c]], y[c * d2 + j] = 0;
          for (int64_t top = 0; top < d1; top += 4) {
            int64_t row[4];
            T scale[4][2];
            typename S::Vector dots[4][2] = {};
            UNROLL for (int q = 0; q < 4; ++q) {
              row[q] = std::min(top + q, d1 - 1);
              for (int c = 0; c < 2; ++c) scale[q][c] = top + q < d1 ? left[row[q] * k + column[c]] : 0;
            }
            for (int64_t p = 0; p < whole; p += S::lanes) {
              UNROLL for (int c = 0; c < 2; ++c) {
                typename S::Vector total = S::at(y + c * d2 + p);
                UNROLL for (int q = 0; q < 4; ++q) {
                  dots[q][c] += S::at(a + row[q] * d2 + p) * S::at(x + c * d2 + p);
                  total += scale[q][c] * S::at(a + row[q] * d2 + p);
                }
                S::at(y + c * d2 + p) = total;
              }
            }
            UNROLL for (int q = 0; q < 4; ++q) {
              UNROLL for (int c = 0; c < 2; ++c) {
                T total = S::sum(dots[q][c]);
                if (const T* rest = a + row[q] * d2 + whole; whole < d2) {
                  total += dot<bytes>(rest, x + c * d2 + whole, d2 - whole);
                  add_scaled<bytes>(y + c * d2 + whole, scale[q][c], rest, d2 - whole);
                }
                by_row[row[q] * k + column[c]] = total;
              }
            }
          }
          for (int c = 0; c < 2; ++c)
            for (int64_t j = 0; j < d2; ++j) by_col[j * k + column[c]] = y[c * d2 + j];
        }
      });
    });
  });
}

auto Bind() { return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>(); }

}  // namespace

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(lrr_sample, Sample,
    Bind().Arg<Indices>().Arg<Indices>().Arg<In>().Arg<In>().Ret<In>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(lrr_spread, Spread,
    Bind().Arg<Indices>().Arg<Indices>().Arg<In>().Arg<In>().Ret<In>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(lrr_invert, Invert,
    Bind().Arg<In>().Arg<In>().Ret<In>().Ret<In>().Ret<In>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(lrr_sense, Sense,
    Bind().Arg<In>().Arg<Indices>().Arg<In>().Arg<In>().Arg<In>().Ret<In>().Ret<In>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(lrr_flank, Flank,
    Bind().Arg<In>().Arg<In>().Arg<In>().Ret<In>().Ret<In>());
#pragma GCC visibility pop
