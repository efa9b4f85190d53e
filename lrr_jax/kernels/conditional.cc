// The CPU version of `condition` in conditional.py, which defines it and gives the formulas.
//
// All components see the same gaps in a row, so each vector lane takes one component.

#include "support.h"

namespace {

constexpr int64_t kRowsAPart = 128, kMostParts = 8;  // each part has its own copy of the moments
constexpr int kPivotsALog = 4;  // logarithms are slow, and a product of so many stays in range

INLINE inline int64_t triangle(int64_t row) { return row * (row + 1) / 2; }

// The parameters, with the components in groups of `lanes` along the last axis.
template <typename T>
struct Components {
  int64_t count, d, lanes, groups = (count + lanes - 1) / lanes;
  Scratch<T> means{groups * d * lanes}, precisions{groups * d * d * lanes}, offsets{groups * lanes};

  void fill(const T* mean, const T* packed, const T* offset) {
    for (int64_t slot = 0; slot < groups * lanes; ++slot) {
      const int64_t k = std::min(slot, count - 1), group = slot / lanes, lane = slot % lanes;
      offsets.data[slot] = offset[k];
      for (int64_t i = 0; i < d; ++i) {
        means.data[(group * d + i) * lanes + lane] = mean[k * d + i];
        for (int64_t j = 0; j < d; ++j)
          precisions.data[((group * d + i) * d + j) * lanes + lane] =
              packed[k * triangle(d) + triangle(std::max(i, j)) + std::min(i, j)];
      }
    }
  }
};

template <typename T>
struct Rows {
  const T *values, *seen, *weights;
  T *mean, *variance, *log_density;
};

template <typename T, int Bytes>
INLINE inline void condition(const Components<T>& mixture, Rows<T> rows, int64_t first,
                             int64_t last, T* sums) {
  using S = Simd<T, Bytes>;
  using V = typename S::Vector;
  const int64_t d = mixture.d, groups = mixture.groups, own = d + 1 + triangle(d);
  // For each group the residual with a last 1, and a triangle; then what all groups use in turn.
  const Scratch<T> scratch((groups * (own + 1) + 4 * d) * S::lanes);
  V *const shares = (V*)scratch.data + groups * own, *const known = shares + groups;
  V *const fill = known + d, *const first_moment = fill + d, *const second_moment = first_moment + d;
  std::vector<int32_t> seen(d), gaps(d);

  for (int64_t row = first; row < last; ++row) {
    const T* x = rows.values + row * d;
    T *const mean = rows.mean + row * d, *const variance = rows.variance + row * d;
    int64_t o = 0, m = 0;
    for (int64_t j = 0; j < d; ++j) {
      const bool is_seen = rows.seen[row * d + j] != 0;
      (is_seen ? seen[o++] : gaps[m++]) = j;
      mean[j] = is_seen ? x[j] : 0, variance[j] = 0;
    }
    rows.log_density[row] = 0;
    if (!o) continue;

    for (int64_t group = 0; group < groups; ++group) {
      const V *P = (V*)mixture.precisions.data + group * d * d, *mu = (V*)mixture.means.data + group * d;
      V *const r = (V*)scratch.data + group * own, *const L = r + d + 1;
      V distance = {}, log_det = {}, product = V{} + 1;
      for (int64_t a = 0; a < o; ++a) known[a] = r[seen[a]] = x[seen[a]] - mu[seen[a]];
      for (int64_t a = 0; a < o; ++a) {  // r_o' P_oo r_o, in two sums that do not wait for each other
        const V* line = P + seen[a] * d;
        V even = line[seen[a]] * known[a] * T(0.5), odd = {};
        int64_t c = 0;
        for (; c + 1 < a; c += 2) even += line[seen[c]] * known[c], odd += line[seen[c + 1]] * known[c + 1];
        if (c < a) even += line[seen[c]] * known[c];
        distance += 2 * (even + odd) * known[a];
      }
      for (int64_t a = 0; a < m; ++a) {  // P_mm = L L', with reciprocals on the diagonal of L
        const V* line = P + gaps[a] * d;
        V* const La = L + triangle(a);
        V slope = {};
        for (int64_t c = 0; c < o; ++c) slope -= line[seen[c]] * known[c];
        for (int64_t c = 0; c <= a; ++c) {
          V s = line[gaps[c]];
          for (int64_t p = 0; p < c; ++p) s -= La[p] * L[triangle(c) + p];
          if (c < a) La[c] = s * L[triangle(c) + c], slope -= La[c] * fill[c];
          else for (int lane = 0; lane < S::lanes; ++lane) La[a][lane] = 1 / std::sqrt(s[lane]);
        }
        fill[a] = slope * La[a], distance -= fill[a] * fill[a], product *= La[a];
        if ((a + 1) % (kPivotsALog * sizeof(T) / 4) == 0 || a == m - 1)
          for (int lane = 0; lane < S::lanes; ++lane)
            log_det[lane] -= 2 * std::log(product[lane]), product[lane] = 1;
      }
      for (int64_t a = m; a-- > 0;) {
        V s = fill[a];
        for (int64_t p = a + 1; p < m; ++p) s -= L[triangle(p) + a] * fill[p];
        r[gaps[a]] = fill[a] = s * L[triangle(a) + a];
      }
      r[d] = V{} + 1;
      shares[group] = ((V*)mixture.offsets.data)[group] - (distance + log_det) * T(0.5);
    }

    T top = shares[0][0], total = 0;
    for (int64_t k = 1; k < mixture.count; ++k) top = std::max<T>(top, shares[k / S::lanes][k % S::lanes]);
    for (int64_t k = 0; k < groups * S::lanes; ++k) {
      const T share = k < mixture.count ? std::exp(shares[k / S::lanes][k % S::lanes] - top) : 0;
      shares[k / S::lanes][k % S::lanes] = share, total += share;
    }
    rows.log_density[row] = top + std::log(total);

    for (int64_t a = 0; a < m; ++a) first_moment[a] = second_moment[a] = V{};
    for (int64_t group = 0; group < groups; ++group) {
      const V share = shares[group] / total, weight = share * rows.weights[row];
      if (S::sum(share) < std::numeric_limits<T>::epsilon()) continue;
      const V* mu = (V*)mixture.means.data + group * d;
      V *const r = (V*)scratch.data + group * own, *const L = r + d + 1;
      V* const moments = (V*)sums + group * triangle(d + 1);
      const bool counts = rows.weights[row] != 0;
      for (int64_t a = 0; a < m; ++a)  // M = inverse(L), in place
        for (int64_t c = 0; c < a; ++c) {
          V s = {};
          for (int64_t p = c; p < a; ++p) s -= L[triangle(a) + p] * L[triangle(p) + c];
          L[triangle(a) + c] = s * L[triangle(a) + a];
        }
      for (int64_t a = 0; a < m; ++a)
        for (int64_t c = counts ? 0 : a; c <= a; ++c) {
          V covariance = {};  // M' M
          for (int64_t p = a; p < m; ++p) covariance += L[triangle(p) + a] * L[triangle(p) + c];
          moments[triangle(gaps[a]) + gaps[c]] += weight * covariance;
          if (c < a) continue;
          const V value = mu[gaps[a]] + r[gaps[a]];
          first_moment[a] += share * value, second_moment[a] += share * (value * value + covariance);
        }
      for (int64_t i = 0; counts && i <= d; ++i) {
        const V scale = weight * r[i];
        for (int64_t j = 0; j <= i; ++j) moments[triangle(i) + j] += scale * r[j];
      }
    }
    for (int64_t a = 0; a < m; ++a) {
      const T value = mean[gaps[a]] = S::sum(first_moment[a]);
      variance[gaps[a]] = std::max(S::sum(second_moment[a]) - value * value, T());
    }
  }
}

ffi::Error Condition(ffi::ThreadPool pool, In values, In seen, In weights, In means, In precisions,
                     In offsets, Out mean, Out variance, Out log_density, Out moments) {
  const Batch batch(*log_density, 1);
  const int64_t n = dim(values, 2), d = dim(values, 1), count = dim(means, 2), size = triangle(d + 1);
  const int64_t parts = std::clamp<int64_t>(n / kRowsAPart, 1, kMostParts);
  return with_dtype(values, [&](auto zero) {
    using T = decltype(zero);
    int64_t lanes;
    vectorised([&](auto bytes) INLINE { lanes = bytes / sizeof(T); });
    Components<T> mixture{count, d, lanes};
    const int64_t stride = mixture.groups * size * lanes;
    const Scratch<T> sums(parts * stride);
    for (int64_t b = 0; b < batch.size; ++b) {
      auto at = [&](const In& buffer) { return batch.item<T>(buffer, b); };
      mixture.fill(at(means), at(precisions), at(offsets));
      const Rows<T> rows{at(values), at(seen), at(weights), at(*mean), at(*variance), at(*log_density)};
      std::fill_n(sums.data, parts * stride, zero);
      parallel(pool, parts, n * stride, [&](int64_t part) {
        vectorised([&](auto bytes) INLINE {
          condition<T, bytes>(mixture, rows, n * part / parts, n * (part + 1) / parts, sums.data + part * stride);
        });
      });
      for (int64_t part = 1; part < parts; ++part) add_scaled<16>(sums.data, T(1), sums.data + part * stride, stride);
      T* const result = at(*moments);
      for (int64_t k = 0; k < count; ++k)
        for (int64_t p = 0; p < size; ++p)
          result[k * size + p] = sums.data[(k / lanes * size + p) * lanes + k % lanes];
    }
  });
}

}  // namespace

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(lrr_condition, Condition,
    Bind().Arg<In>().Arg<In>().Arg<In>().Arg<In>().Arg<In>().Arg<In>()
        .Ret<In>().Ret<In>().Ret<In>().Ret<In>());
#pragma GCC visibility pop
