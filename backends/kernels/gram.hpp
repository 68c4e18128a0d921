// The Gram matrix of an unfolding or of a sketch of it, and its squared norm, from one read.
#pragma once

#include <vector>

#include "stack.hpp"

namespace kernels {

// The columns of the unfolding are taken in spans. A sketch gives each column a sign, and adds it
// to one of the `SKETCH_COLUMNS` of its span, to each in turn (a CountSketch). That number is a
// prime, so that columns which are a row or a slice apart do not meet.
constexpr Index SKETCH_COLUMNS = 127;

struct Sketch {
  const std::int8_t* signs = nullptr;
  Index group = 1;  // the columns in one sum
};

// Where it is wanted: the sum of the squared moduli, and the largest of its terms, which are short
// sums themselves. No squared modulus is above that.
struct Norm {
  double total = 0, largest = 0;

  void add(double term) { total += term, largest = std::max(largest, term); }
  void add(const Norm& part) { total += part.total, largest = std::max(largest, part.largest); }
};

// Gives the columns of one span after another, or their sums, as the rows of a matrix.
template <class T> class Spans {
 public:
  Spans(const Stack<T>& x, Sketch sketch, Norm* norm) : x(x), sketch(sketch), norm(norm) {}

  View<T> rows(Index from, Index to) {
    if (sketch.signs) return sums(from, to);
    const Index count = to - from;
    if (x.right == 1) {
      measure(from * x.size, count * x.size);
      return x.block(from * x.size, count, x.size, x.size, buffer, !is_aliased<T>(x.size));
    }
    if (panel.rows < count) panel = Matrix<T>(count, x.size);
    each_matrix(from, to, [&](Index offset, Index first, Index width) {
      if (width == x.right) measure(offset, x.size * width);
      else
        for (Index i = 0; i < x.size; ++i) measure(offset + i * x.right, width);
      copy(x.block(offset, x.size, width, x.right, buffer).transpose(),
           panel.block(first - from, 0, width, x.size));
    });
    return panel.block(0, 0, count, x.size);
  }

  // What `rows` will read first. A sketch fetches for itself.
  Prefetch prefetch(Index from, Index to) const {
    if (sketch.signs || from >= to) return {};
    const Index offset = from / x.right * x.pitch + from % x.right, count = to - from;
    if (x.right <= count) return x.prefetch(from * x.size, 1, count * x.size, 0);
    return x.prefetch(offset, x.size, std::min(count, x.right - from % x.right), x.right);
  }

 private:
  // Calls `use(offset, first column, width)` for the part of each matrix that lies in the span.
  template <class Use> void each_matrix(Index from, Index to, const Use& use) const {
    for (Index first = from, width; first < to; first += width) {
      width = std::min(to - first, x.right - first % x.right);
      use(first / x.right * x.pitch + first % x.right, first, width);
    }
  }

  View<T> sums(Index from, Index to) {
    panel = Matrix<T>(SKETCH_COLUMNS, x.size);
    if (x.right < 2 * LANES<T>) sum_columns(from, to);
    else sum_rows(from, to);
    return panel;
  }

  // A narrow matrix is read whole, and its columns are added one by one.
  void sum_columns(Index from, Index to) {
    each_matrix(from, to, [&](Index offset, Index first, Index width) {
      const Index skipped = first % x.right;
      if (!skipped) measure(offset, x.pitch);
      const T* entries = x.block(offset - skipped, 1, x.pitch, x.pitch, buffer).data + skipped;
      if (x.right == 1)
        return add_signed(panel.row((first - from) % SKETCH_COLUMNS), entries, x.size, offset,
                          Uniform{Real<T>(sketch.signs[first])});
      for (Index j = 0; j < width; ++j) {
        T* __restrict sum = panel.row((first - from + j) % SKETCH_COLUMNS);
        const Real<T> sign = sketch.signs[first + j];
        for (Index i = 0, size = x.size, step = x.right; i < size; ++i)
          sum[i] += sign * entries[i * step + j];
      }
    });
  }

  // A wide one is read along its rows.
  void sum_rows(Index from, Index to) {
    constexpr Index RUN = 4 * SKETCH_COLUMNS;  // entries that stay in the first cache
    const Matrix<T> transposed(x.size, SKETCH_COLUMNS);
    const std::vector<Real<T>> signs(sketch.signs + from, sketch.signs + to);
    each_matrix(from, to, [&](Index offset, Index first, Index width) {
      for (Index i = 0; i < x.size; ++i)
        for (Index done = 0; done < width; done += RUN) {
          const Index count = std::min(RUN, width - done), start = offset + i * x.right + done;
          measure(start, count);
          const T* entries = x.block(start, 1, count, count, buffer).data;
          for (Index j = 0, column = first - from + done, length; j < count;
               j += length, column += length) {
            length = std::min(count - j, SKETCH_COLUMNS - column % SKETCH_COLUMNS);
            add_signed(transposed.row(i) + column % SKETCH_COLUMNS, entries + j, length, start + j,
                       signs.data() + column);
          }
        }
    });
    copy(transposed.transpose(), panel);
  }

  struct Uniform {
    Real<T> sign;
    Real<T> operator[](Index) const { return sign; }
  };

  // sum += signs × entries. Meanwhile it fetches what lies a little further in the tensor.
  template <class Signs>
  void add_signed(T* __restrict sum, const T* __restrict entries, Index count, Index offset,
                  Signs signs) const {
    constexpr Index CHUNK = CACHE_LINE / sizeof(T), AHEAD = 4096;
    Index j = 0;
    for (; j + CHUNK <= count; j += CHUNK) {
      __builtin_prefetch(x.address(offset + j) + AHEAD, 0, 2);
      for (Index l = j; l < j + CHUNK; ++l) sum[l] += signs[l] * entries[l];
    }
    for (; j < count; ++j) sum[j] += signs[j] * entries[j];
  }

  void measure(Index offset, Index count) {
    if (norm) norm->add(x.squared_norm(offset, count));
  }

  const Stack<T> x;
  const Sketch sketch;
  Norm* const norm;
  Matrix<T> panel, buffer;
};

// Adds to `lower` the lower triangle of the conjugate Gram matrix of the columns `from` to `to`.
// Of the blocks of columns of that triangle, it takes one in `shares`, from that of index `share`.
template <class T>
void add_gram(const Matrix<T>& lower, Spans<T>& spans, Index from, Index to, Index span,
              Index share, Index shares) {
  constexpr Index BLOCK = 768 / sizeof(T);  // so many columns of a panel stay in cache
  const Index size = lower.rows, count = ceil_divide(to - from, span);
  if (const Index middle = from + count / 2 * span; IS_SINGLE<T> && count > 64) {
    add_gram(lower, spans, from, middle, span, share, shares);
    const Matrix<T> rest(size, size);
    add_gram(rest, spans, middle, to, span, share, shares);
    for (Index j = share * BLOCK; j < size; j += shares * BLOCK)
      for (Index i = j; i < size; ++i)
        add_multiple(lower.row(i) + j, T(1), rest.row(i) + j, std::min(BLOCK, size - j));
    return;
  }
  for (Index first = from; first < to; first += span) {
    const View<T> rows = spans.rows(first, std::min(first + span, to));
    Prefetch next = spans.prefetch(first + span, std::min(first + 2 * span, to));
    for (Index j = share * BLOCK; j < size; j += shares * BLOCK) {
      const Index width = std::min(BLOCK, size - j);
      Gemm<T>{lower.block(j, j, size - j, padded<T>(width)),
              rows.adjoint().block(j, 0, size - j, rows.rows),
              rows.block(0, j, rows.rows, width),
              true,
              true,
              std::exchange(next, {})}
          .run();
    }
  }
}

// out = X Xᴴ, for the unfolding X or its sketch.
template <class T>
void gram(const Stack<T>& x, const View<T>& out, int threads, Sketch sketch = {},
          Norm* norm = nullptr) {
  const Index size = x.size, columns = x.columns();
  const Index span = sketch.signs ? SKETCH_COLUMNS * sketch.group : 128,
              spans = ceil_divide(columns, span);
  const double work = double(columns) * size * (size / 2.0 / sketch.group + READ_WORK);
  // Each part of the columns has a Gram matrix of its own, and together those stay small. Any
  // further threads share the blocks of each.
  Index parts = 1;
  while (2 * parts <= std::min<Index>({spans / 2, columns / (4 * size), threads_for<T>(work, 16)}))
    parts *= 2;
  threads = threads_for<T>(work, threads);
  const Index shares =
      sketch.signs ? 1
                   : std::clamp<Index>(ceil_divide(threads, parts), 1, 1 + size * sizeof(T) / 1536);
  std::vector<Matrix<T>> lower(parts);
  std::vector<Norm> norms(parts);
  for (auto& each : lower) each = Matrix<T>(size, size);
  run_tasks(parts * shares, threads, [&](Index task) {
    const Index part = task / shares, share = task % shares;
    const Index from = spans * part / parts * span,
                to = std::min(spans * (part + 1) / parts * span, columns);
    Norm own;
    Spans<T> reader(x, sketch, norm && !share ? &own : nullptr);
    add_gram(lower[part], reader, from, to, span, share, shares);
    if (!share) norms[part] = own;
  });
  for (Index part = 1; part < parts; ++part) add(lower[0], lower[part]);
  for (Index part = 0; part < parts && norm; ++part) norm->add(norms[part]);
  for (Index i = 0; i < size; ++i) {
    const T* row = lower[0].row(i);
    for (Index j = 0; j < i; ++j) out.at(j, i) = row[j], out.at(i, j) = conj(row[j]);
    out.at(i, i) = std::real(row[i]);
  }
}

}  // namespace kernels
