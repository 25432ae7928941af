/* A sparse matrix that is stored front by front: its assembly, its factors, and solves with them.
 *
 * The Python module of this name describes the arguments. An entry is `width` numbers: 1 if it is
 * real, and 2 if it is complex. Products take a complex matrix as a real one of twice the columns.
 */

#include <complex.h>
#include <stdint.h>
#include <string.h>

/* A product is made in tiles of this shape, which fit into the registers. */
enum { ROWS = 6, LANES = 8 };
typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

/* Some columns that are consecutive both in a dense matrix and in a front. */
typedef struct { int64_t from, to, length; } Run;

/* Set out[i, :n] to the sum over k of a[k, i] b[k, :n], for ROWS values of i. It reads and writes
 * whole tiles, and returns the stride of `out`. */
static int64_t product(const double *a, const double *b, int64_t stride, int64_t depth, int64_t n,
                       double *out)
{
    int64_t padded = (n + LANES - 1) / LANES * LANES;
    for (int64_t j = 0; j < n; j += LANES) {
        Lanes sums[ROWS] = {{0}};
        for (int64_t k = 0; k < depth; k++)
            for (int i = 0; i < ROWS; i++)
                sums[i] += a[k * stride + i] * *(const Lanes *)(b + k * stride + j);
        for (int i = 0; i < ROWS; i++)
            *(Lanes *)(out + i * padded + j) = sums[i];
    }
    return padded;
}

/* Add (re + i im) times n entries to others. Real entries ignore `im`. */
static inline void add_multiple(double *restrict to, const double *restrict from, double re,
                                double im, int64_t n, int64_t width)
{
    if (width == 1)
        for (int64_t j = 0; j < n; j++)
            to[j] += re * from[j];
    else
        for (int64_t j = 0; j < 2 * n; j += 2) {
            to[j] += re * from[j] - im * from[j + 1];
            to[j + 1] += re * from[j + 1] + im * from[j];
        }
}

/* Return row i of a product with n columns. A complex one is joined from two real ones. */
static inline double *joined(double *out, int64_t stride, int64_t i, int64_t n, int64_t width)
{
    double *restrict row = out + i * width * stride, *restrict imaginary = row + stride;
    if (width == 2)
        for (int64_t j = 0; j < 2 * n; j += 2) {
            row[j] -= imaginary[j + 1];
            row[j + 1] += imaginary[j];
        }
    return row;
}

/* Find those of n unknowns that a front has among its columns, and return the number of runs. */
static int64_t find_runs(const int64_t *unknowns, int64_t n, const int64_t *columns,
                         const int64_t *offsets, int64_t front, Run *runs)
{
    int64_t count = 0, length = offsets[front + 1] - offsets[front];
    columns += offsets[front];
    for (int64_t j = 0; j < n; j++) {
        if (unknowns[j] < columns[0])
            continue;
        Run *last = runs + count - (count > 0);
        int64_t next = count && j == last->from + last->length ? last->to + last->length : length;
        if (next < length && columns[next] == unknowns[j]) {
            last->length++;
            continue;
        }
        int64_t place = 0;
        for (int64_t rest = length; rest > 1; rest -= rest / 2)
            place += columns[place + rest / 2] <= unknowns[j] ? rest / 2 : 0;
        runs[count++] = (Run){j, place, 1};
    }
    return count;
}

/* Add a row of a dense matrix to a row of a front. */
static inline void add_runs(double *restrict row, const double *restrict source, const Run *runs,
                            int64_t count, int64_t width)
{
    for (const Run *run = runs; run < runs + count; run++)
        for (int64_t j = 0; j < run->length * width; j++)
            row[run->to * width + j] += source[run->from * width + j];
}

/* Add dense matrices to one triangle. */
void add(double *entries, int64_t width, const int64_t *front_of, const int64_t *row_starts,
         const int64_t *columns, const int64_t *offsets, const int64_t *unknowns, int64_t count,
         int64_t r, const double *matrices, int64_t shared, int64_t *space)
{
    Run *runs = (Run *)space;
    for (int64_t k = 0; k < count; k++, unknowns += r, matrices += shared ? 0 : r * r * width)
        for (int64_t i = 0, f = -1, num_runs = 0; i < r; i++) {
            if (unknowns[i] < 0)
                continue;
            if (front_of[unknowns[i]] != f) {
                f = front_of[unknowns[i]];
                num_runs = find_runs(unknowns, r, columns, offsets, f, runs);
            }
            double *row = entries + row_starts[unknowns[i]] * width;
            add_runs(row, matrices + i * r * width, runs, num_runs, width);
        }
}

/* Eliminate within a front. Its rows are copied before they are divided by their pivots. */
static void eliminate(double *const *rows, double *const *copy, int64_t triangles, int64_t pivots,
                      int64_t n, int64_t width)
{
    for (int64_t i = 0; i < pivots; i++)
        for (int t = 0; t < triangles; t++) {
            int64_t diagonal = (i * n + i) * width;
            double *row = rows[t] + diagonal, *plain = copy[t] + diagonal;
            memcpy(plain, row, 8 * (n - i) * width);
            for (int64_t above = i * width; above < diagonal; above += n * width) {
                const double *z = copy[triangles - 1 - t] + above;
                add_multiple(plain, rows[t] + above, z[0], z[width - 1], n - i, width);
            }
            double _Complex inverse = 1 / (plain[0] + (width == 2 ? plain[1] : 0) * I);
            memset(row, 0, 8 * (n - i) * width);
            add_multiple(row, plain, -creal(inverse), -cimag(inverse), n - i, width);
            memcpy(row, &inverse, 8 * width);
        }
}

/* Eliminate front after front. `copies` holds the rows of the current one in each triangle. */
void factorise(double *entries, int64_t triangles, int64_t size, int64_t width,
               const int64_t *front_of, const int64_t *row_starts, const int64_t *columns,
               const int64_t *offsets, const int64_t *starts, int64_t num_fronts, double *copies,
               int64_t copy_size, double *work, int64_t *space)
{
    Run *runs = (Run *)space;
    for (int64_t f = 0; f < num_fronts; f++) {
        const int64_t *unknowns = columns + offsets[f];
        int64_t pivots = starts[f + 1] - starts[f], n = offsets[f + 1] - offsets[f];
        int64_t stride = n * width;
        double *rows[2], *copy[2];
        for (int t = 0; t < triangles; t++) {
            rows[t] = entries + (t * size + row_starts[starts[f]]) * width;
            copy[t] = copies + t * copy_size;
        }
        eliminate(rows, copy, triangles, pivots, n, width);

        /* The rows from `begin` to `end` of the Schur complement belong to the later front g. */
        for (int64_t begin = pivots, end = pivots; begin < n; begin = end) {
            int64_t g = front_of[unknowns[begin]];
            while (end < n && unknowns[end] < starts[g + 1])
                end++;
            int64_t num_runs = find_runs(unknowns + begin, n - begin, columns, offsets, g, runs);
            for (int t = 0; t < triangles; t++)
                for (int64_t first = begin; first < end; first += ROWS / width) {
                    const double *left = copy[triangles - 1 - t] + first * width;
                    const double *right = rows[t] + begin * width;
                    int64_t gap = product(left, right, stride, pivots, (n - begin) * width, work);
                    for (int64_t i = first; i < end && i < first + ROWS / width; i++) {
                        double *target = entries + (t * size + row_starts[unknowns[i]]) * width;
                        const double *row = joined(work, gap, i - first, n - begin, width);
                        add_runs(target, row, runs, num_runs, width);
                    }
                }
        }
    }
}

/* The scalar product of two vectors. The first may be read up to the end of its last tile. */
static inline double dot(const double *row, const double *padded, int64_t n)
{
    Lanes sums = {0};
    for (int64_t j = 0; j < n; j += LANES)
        sums += *(const Lanes *)(row + j) * *(const Lanes *)(padded + j);
    return (sums[0] + sums[4]) + (sums[2] + sums[6]) + ((sums[1] + sums[5]) + (sums[3] + sums[7]));
}

/* Store the factors that a row's entry has in the real and in the imaginary part of its product. */
static inline void spread(const double *z, double *real, double *imaginary, int64_t width)
{
    real[0] = z[0];
    if (width == 2)
        real[1] = -z[1], imaginary[0] = z[1], imaginary[1] = z[0];
}

/* Overwrite a right-hand side with the solution, by a forward and a backward substitution. */
void substitute(const double *lower, const double *upper, int64_t width, const int64_t *row_starts,
                const int64_t *columns, const int64_t *offsets, const int64_t *starts,
                int64_t num_fronts, double *x, double *work)
{
    for (int64_t f = 0; f < num_fronts; f++) {
        int64_t pivots = starts[f + 1] - starts[f], n = offsets[f + 1] - offsets[f];
        memset(work, 0, 8 * n * width);
        for (int64_t i = 0; i < pivots; i++) {
            const double *row = lower + (row_starts[starts[f] + i] + i + 1) * width;
            double *z = x + (starts[f] + i) * width, *gain = work + i * width;
            for (int64_t part = 0; part < width; part++)
                z[part] += gain[part];
            add_multiple(gain + width, row, z[0], z[width - 1], n - i - 1, width);
        }
        for (int64_t j = pivots; j < n; j++)
            for (int64_t part = 0; part < width; part++)
                x[columns[offsets[f] + j] * width + part] += work[j * width + part];
    }
    for (int64_t f = num_fronts - 1; f >= 0; f--) {
        /* Two vectors give the real and the imaginary part of a row's product with x. */
        int64_t pivots = starts[f + 1] - starts[f], n = offsets[f + 1] - offsets[f];
        double *real = work, *imaginary = work + n * width + LANES;
        memset(work, 0, 16 * (n * width + LANES));
        for (int64_t j = n - 1; j >= 0; j--) {
            double *z = x + columns[offsets[f] + j] * width;
            spread(z, real + j * width, imaginary + j * width, width);
            if (j >= pivots)
                continue;
            const double *row = upper + (row_starts[starts[f] + j] + j) * width;
            z[0] = dot(row, real + j * width, (n - j) * width);
            if (width == 2)
                z[1] = dot(row, imaginary + 2 * j, 2 * (n - j));
            spread(z, real + j * width, imaginary + j * width, width);
        }
    }
}
