// The CPU versions of the functions in recurrences.py, which defines them.
//
// Time cannot be split, so the vector lanes run along the columns, or along a block's rows.

#include "support.h"

namespace {

constexpr int64_t kColumnsATask = 32;  // their Gram matrices stay in cache
constexpr int kStepsALog = 4;          // logarithms are slow, and a product of so many stays in range

template <typename T>
struct Process {
  const T *persistence, *variance, *noise;

  // The variance one step on, from `doubt` now and the filter's `gain`.
  INLINE T following(int64_t j, T doubt, T seen, T gain) const {
    const T square = persistence[j] * persistence[j];
    return square * (gain * noise[j] + (1 - seen) * doubt) + (1 - square) * variance[j];
  }
};

template <typename T>
INLINE inline void leave_one_out(Process<T> p, const T* values, const T* seen, int64_t n, int64_t d,
                                 T* means, T* doubts) {
  std::vector<T> state(2 * d);
  T *const mean = state.data(), *const doubt = mean + d;
  for (const bool back : {false, true}) {
    std::fill_n(mean, d, T());
    std::copy_n(p.variance, d, doubt);
    for (int64_t step = 0; step < n; ++step) {
      const int64_t at = (back ? n - 1 - step : step) * d;
      if (back) {
        INDEPENDENT
        for (int64_t j = 0; j < d; ++j) {
          const T past = doubts[at + j], both = past * doubt[j];
          const T scale = p.variance[j] / (p.variance[j] * (past + doubt[j]) - both);
          means[at + j] = scale * (means[at + j] * doubt[j] + mean[j] * past);
          doubts[at + j] = scale * both;
        }
      } else {
        std::copy_n(mean, d, means + at), std::copy_n(doubt, d, doubts + at);
      }
      INDEPENDENT
      for (int64_t j = 0; j < d; ++j) {
        const T gain = seen[at + j] * doubt[j] / (doubt[j] + p.noise[j]);
        mean[j] = p.persistence[j] * (mean[j] + gain * (values[at + j] - mean[j]));
        doubt[j] = p.following(j, doubt[j], seen[at + j], gain);
      }
    }
  }
}

// For the `m` columns from `first` on.
template <typename T>
INLINE inline void whitened_gram(Process<T> p, const T* values, const T* seen, const T* regressors,
                                 int64_t n, int64_t d, int64_t c, int64_t first, int64_t m, T* grams,
                                 T* log_dets) {
  constexpr int64_t w = kColumnsATask;
  std::vector<T> scratch((c + 1) * (c + 3) * w);
  T *const means = scratch.data(), *const errors = means + (c + 1) * w, *const sums = errors + (c + 1) * w;
  T doubt[w], precision[w], gain[w], product[w], weighted[w];
  p = {p.persistence + first, p.variance + first, p.noise + first};
  for (int64_t j = 0; j < m; ++j) doubt[j] = p.variance[j], product[j] = 1, log_dets[first + j] = 0;

  for (int64_t t = 0; t < n; ++t) {
    const T *const value = values + t * d + first, *const is_seen = seen + t * d + first;
    INDEPENDENT
    for (int64_t j = 0; j < m; ++j) {
      precision[j] = is_seen[j] / (doubt[j] + p.noise[j]), gain[j] = precision[j] * doubt[j];
      product[j] *= precision[j] + (1 - is_seen[j]);
      doubt[j] = p.following(j, doubt[j], is_seen[j], gain[j]);
    }
    if ((t + 1) % (kStepsALog * sizeof(T) * sizeof(T) / 16) == 0 || t == n - 1)
      for (int64_t j = 0; j < m; ++j) log_dets[first + j] -= std::log(product[j]), product[j] = 1;
    for (int64_t a = 0; a <= c; ++a) {
      T *const mean = means + a * w, *const error = errors + a * w;
      const T shared = a < c ? regressors[t * c + a] : 0, own = a == c;
      INDEPENDENT
      for (int64_t j = 0; j < m; ++j) {
        error[j] = shared + own * value[j] - mean[j], weighted[j] = precision[j] * error[j];
        mean[j] = p.persistence[j] * (mean[j] + gain[j] * error[j]);
      }
      for (int64_t b = 0; b <= a; ++b) {
        INDEPENDENT
        for (int64_t j = 0; j < m; ++j) sums[(a * (c + 1) + b) * w + j] += weighted[j] * errors[b * w + j];
      }
    }
  }
  for (int64_t j = 0; j < m; ++j)
    for (int64_t a = 0; a <= c; ++a)
      for (int64_t b = 0; b <= c; ++b)
        grams[((first + j) * (c + 1) + a) * (c + 1) + b] =
            sums[(std::max(a, b) * (c + 1) + std::min(a, b)) * w + j];
}

// out += sign * x' matrix
template <typename T, typename Width>
INLINE inline void add_rows(T* __restrict out, T sign, const T* x, const T* matrix, Width k) {
  for (int64_t a = 0; a < k; ++a)
    for (int64_t b = 0; b < k; ++b) out[b] += sign * x[a] * matrix[a * k + b];
}

template <typename T, typename Width>
INLINE inline void block_factor(const T* diagonal, const T* lower, int64_t n, Width k, T* inverses,
                                T* multipliers) {
  const int64_t size = k * k;
  std::vector<T> scratch(size + k);
  T *const transposed = scratch.data(), *const pivot_row = transposed + size;
  std::copy_n(diagonal, n * size, inverses), std::fill_n(multipliers, n * size, T());
  for (int64_t t = 0; t < n; ++t) {
    T *const block = inverses + t * size, *const multiplier = multipliers + t * size;
    const T* const link = lower + t * size;
    for (int64_t a = 0; a < k; ++a)
      for (int64_t b = 0; b < k; ++b) transposed[b * k + a] = link[a * k + b];
    for (int64_t a = 0; t && a < k; ++a) {
      add_rows(multiplier + a * k, T(1), link + a * k, block - size, k);
      add_rows(block + a * k, T(-1), multiplier + a * k, transposed, k);
    }
    for (int64_t c = 0; c < k; ++c) {  // Gauss and Jordan, in place
      const T reciprocal = 1 / block[c * k + c];
      for (int64_t b = 0; b < k; ++b) pivot_row[b] = (b == c ? 1 : block[c * k + b]) * reciprocal;
      for (int64_t a = 0; a < k; ++a) {
        const T factor = block[a * k + c];
        INDEPENDENT
        for (int64_t b = 0; b < k; ++b) block[a * k + b] -= factor * pivot_row[b];
        block[a * k + c] = -factor * reciprocal;
      }
      std::copy_n(pivot_row, int64_t(k), block + c * k);
    }
  }
}

template <int Bytes, typename T, typename Width>
INLINE inline void block_solve(const T* inverses, const T* multipliers, const T* rhs, int64_t n,
                               Width k, T* solution) {
  const int64_t size = k * k;
  std::vector<T> reduced(k);
  std::copy_n(rhs, n * k, solution);
  for (int64_t t = 1; t < n; ++t)
    for (int64_t a = 0; a < k; ++a)
      solution[t * k + a] -= dot<Bytes>(multipliers + t * size + a * k, solution + (t - 1) * k, k);
  for (int64_t t = n; t-- > 0;) {
    T* const x = solution + t * k;
    std::copy_n(x, int64_t(k), reduced.data()), std::fill_n(x, int64_t(k), T());
    add_rows(x, T(1), reduced.data(), inverses + t * size, k);
    if (t < n - 1) add_rows(x, T(-1), x + k, multipliers + (t + 1) * size, k);
  }
}

// Calls body(width), with a compile-time constant for the widths that `fit` uses.
template <typename F>
void with_room(int64_t width, F body) {
  if (width == 4) body(Int<4>());
  else if (width == 8) body(Int<8>());
  else if (width == 12) body(Int<12>());
  else body(width);
}

ffi::Error LeaveOneOut(ffi::ThreadPool pool, In values, In seen, In persistence, In variance, In noise,
                       Out means, Out doubts) {
  const Batch batch(*means, 2);
  const int64_t n = dim(values, 2), d = dim(values, 1);
  return with_dtype(values, [&](auto zero) {
    using T = decltype(zero);
    parallel(pool, batch.size, 16 * batch.size * n * d, [&](int64_t b) {
      auto at = [&](const In& buffer) { return batch.item<T>(buffer, b); };
      vectorised([&](auto) INLINE {
        leave_one_out<T>({at(persistence), at(variance), at(noise)}, at(values), at(seen), n, d,
                         at(*means), at(*doubts));
      });
    });
  });
}

ffi::Error WhitenedGram(ffi::ThreadPool pool, In values, In seen, In regressors, In persistence,
                        In variance, In noise, Out grams, Out log_dets) {
  const Batch batch(*log_dets, 1);
  const int64_t n = dim(values, 2), d = dim(values, 1), c = dim(regressors, 1);
  const int64_t parts = (d + kColumnsATask - 1) / kColumnsATask;
  return with_dtype(values, [&](auto zero) {
    using T = decltype(zero);
    parallel(pool, batch.size * parts, batch.size * n * d * (c + 3) * (c + 3), [&](int64_t task) {
      auto at = [&](const In& buffer) { return batch.item<T>(buffer, task / parts); };
      const int64_t first = task % parts * kColumnsATask;
      vectorised([&](auto) INLINE {
        whitened_gram<T>({at(persistence), at(variance), at(noise)}, at(values), at(seen), at(regressors),
                         n, d, c, first, std::min(kColumnsATask, d - first), at(*grams), at(*log_dets));
      });
    });
  });
}

ffi::Error BlockFactor(ffi::ThreadPool, In diagonal, In lower, Out inverses, Out multipliers) {
  const Batch batch(*inverses, 3);
  return with_dtype(diagonal, [&](auto zero) {
    for (int64_t b = 0; b < batch.size; ++b)
      with_room(dim(diagonal, 1), [&](auto k) {
        auto at = [&](const In& buffer) { return batch.item<decltype(zero)>(buffer, b); };
        vectorised([&](auto) INLINE {
          block_factor(at(diagonal), at(lower), dim(diagonal, 3), k, at(*inverses), at(*multipliers));
        });
      });
  });
}

ffi::Error BlockSolve(ffi::ThreadPool pool, In inverses, In multipliers, In rhs, Out solution) {
  const Batch batch(*solution, 2);
  const int64_t n = dim(rhs, 2), width = dim(rhs, 1);
  return with_dtype(rhs, [&](auto zero) {
    parallel(pool, batch.size, 3 * batch.size * n * width * width, [&](int64_t b) {
      auto at = [&](const In& buffer) { return batch.item<decltype(zero)>(buffer, b); };
      with_room(width, [&](auto k) {
        vectorised([&](auto bytes) INLINE {
          block_solve<bytes>(at(inverses), at(multipliers), at(rhs), n, k, at(*solution));
        });
      });
    });
  });
}

}  // namespace

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(lrr_leave_one_out, LeaveOneOut,
    Bind().Arg<In>().Arg<In>().Arg<In>().Arg<In>().Arg<In>().Ret<In>().Ret<In>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(lrr_whitened_gram, WhitenedGram,
    Bind().Arg<In>().Arg<In>().Arg<In>().Arg<In>().Arg<In>().Arg<In>().Ret<In>().Ret<In>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(lrr_block_factor, BlockFactor,
    Bind().Arg<In>().Arg<In>().Ret<In>().Ret<In>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(lrr_block_solve, BlockSolve,
    Bind().Arg<In>().Arg<In>().Arg<In>().Ret<In>());
#pragma GCC visibility pop
