/* The means of the products of two lists of polynomials over unions of straight simplices. */

#include <math.h>
#include <stdint.h>
#include <string.h>

/* The functions are tabulated at up to BLOCKS * LANES points at a time. */
enum { LANES = 8, BLOCKS = 16 };
typedef double Lanes __attribute__((vector_size(LANES * sizeof(double))));
typedef union {
    Lanes blocks[BLOCKS];
    double points[BLOCKS * LANES];
} Row;

/* The polynomials on one region. The frame is an origin, the axes, and a shift. */
typedef struct {
    int64_t dim, degree, size;
    const int64_t *powers;
    const double *frame, *series;
} Functions;

/* Write the frame's coordinates of some points of a simplex, from the point `filled` on. */
static void map_points(Functions f, int64_t gdim, int64_t corners, const double *const *nodes,
                       const double *barycentric, int64_t stride, int64_t count, int64_t filled,
                       Row *s)
{
    for (int64_t i = 0; i < f.dim; i++) {
        double at[4] = {0};
        for (int64_t c = 0; c < corners; c++) {
            for (int64_t j = 0; j < gdim; j++)
                at[c] += f.frame[gdim * (1 + i) + j] * (nodes[c][j] - f.frame[j]);
            at[c] += f.frame[gdim * (1 + f.dim) + i];
        }
        const double *b = barycentric;
        double *restrict out = s[i].points + filled;
        for (int64_t q = 0; q < count; q++)
            out[q] = at[0] * b[q] + at[1] * b[stride + q] + at[2] * b[2 * stride + q]
                     + at[3] * b[3 * stride + q];
    }
}

/* Evaluate the functions at the coordinates `s`. */
static void tabulate(Functions f, const Row *s, int64_t blocks, Row *table)
{
    Row factors[3][f.degree + 2], *ones = factors[0];
    for (int64_t m = 0; m < blocks; m++)
        ones->blocks[m] = (Lanes){0} + 1;
    for (int64_t i = 0; i < f.dim; i++) {
        Row *p = factors[i];
        for (int64_t m = 0; m < blocks; m++) {
            p[0].blocks[m] = ones->blocks[m];
            p[1].blocks[m] = sqrt(3) * (2 * s[i].blocks[m] - 1);
        }
        for (int64_t n = 2; n <= f.degree; n++) {
            double ahead = n / sqrt(4 * n * n - 1);
            double behind = (n - 1) / sqrt(4 * (n - 1) * (n - 1) - 1);
            for (int64_t m = 0; m < blocks; m++)
                p[n].blocks[m] = ((2 * s[i].blocks[m] - 1) * p[n - 1].blocks[m]
                                  - behind * p[n - 2].blocks[m]) * (1 / ahead);
        }
    }
    for (int64_t a = 0; a < f.size; a++) {
        const Row *p[3];
        for (int64_t i = 0; i < 3; i++)
            p[i] = i < f.dim ? &factors[i][f.powers[f.dim * a + i]] : ones;
        for (int64_t m = 0; m < blocks; m++)
            table[a].blocks[m] = p[0]->blocks[m] * p[1]->blocks[m] * p[2]->blocks[m];
    }
    if (!f.series)
        return;
    for (int64_t a = f.size - 1; a >= 0; a--) /* backwards, as the series are lower triangular */
        for (int64_t m = 0; m < blocks; m++) {
            const double *row = f.series + f.size * a;
            Lanes even = {0}, odd = a % 2 ? even : row[a] * table[a].blocks[m];
            for (int64_t b = 0; b < a; b += 2) {
                even += row[b] * table[b].blocks[m];
                odd += row[b + 1] * table[b + 1].blocks[m];
            }
            table[a].blocks[m] = even + odd;
        }
}

/* Add the weighted sums of products to `sums`. If the tables are one, only to the lower half. */
static void add_products(const Row *left, int64_t rows, const Row *right, int64_t columns,
                         const Row *weights, int64_t blocks, double *sums)
{
    for (int64_t a = 0; a < rows; a++) {
        Row weighted;
        for (int64_t m = 0; m < blocks; m++)
            weighted.blocks[m] = weights->blocks[m] * left[a].blocks[m];
        for (int64_t b = 0; b < (left == right ? a + 1 : columns); b++) {
            Lanes v = {0};
            for (int64_t m = 0; m < blocks; m++)
                v += weighted.blocks[m] * right[b].blocks[m];
            double halves[] = {v[0] + v[4], v[1] + v[5], v[2] + v[6], v[3] + v[7]};
            sums[columns * a + b] += (halves[0] + halves[2]) + (halves[1] + halves[3]);
        }
    }
}

/* The arrays are explained in products.py. A shape is the dimension, the degree and the number of
 * the functions, and whether they have series. The right functions are the left ones if `same`. */
void products(int64_t regions, const int64_t *starts, const int64_t *ends, int64_t gdim,
              int64_t corners, int64_t nodes_each, const double *nodes, int64_t indexed,
              const int32_t *indices, const double *measures,
              int64_t points, const double *barycentric, const double *weights, int64_t same,
              const int64_t *left_shape, const int64_t *left_powers, const double *left_frames,
              const double *left_series, const int64_t *left_kinds, const int64_t *right_shape,
              const int64_t *right_powers, const double *right_frames, const double *right_series,
              const int64_t *right_kinds, double *means)
{
    const int64_t *shapes[2] = {left_shape, right_shape}, *powers[2] = {left_powers, right_powers};
    const double *frames[2] = {left_frames, right_frames}, *series[2] = {left_series, right_series};
    const int64_t *kinds[2] = {left_kinds, right_kinds};
    int64_t rows = left_shape[2], columns = right_shape[2], sides = same ? 1 : 2;
    Row left[rows], right[same ? 1 : columns], *tables[2] = {left, same ? left : right};
    Row s[2][3], w;
    for (int64_t r = 0; r < regions; r++, means += rows * columns) {
        Functions f[2];
        for (int64_t k = 0; k < sides; k++) {
            int64_t dim = shapes[k][0], size = shapes[k][2];
            f[k] = (Functions){dim, shapes[k][1], size, powers[k],
                               frames[k] + r * (gdim + dim * gdim + dim),
                               shapes[k][3] ? series[k] + kinds[k][r] * size * size : 0};
        }
        double total = 0;
        for (int64_t p = starts[r]; p < ends[r]; p++)
            total += measures[p];
        memset(means, 0, rows * columns * sizeof *means);
        int64_t piece = starts[r], done = 0;
        while (piece < ends[r]) {
            int64_t filled = 0;
            memset(&w, 0, sizeof w);
            while (piece < ends[r] && filled < BLOCKS * LANES) {
                int64_t room = BLOCKS * LANES - filled;
                int64_t count = points - done < room ? points - done : room;
                const double *at[4];
                for (int64_t c = 0, node = piece * nodes_each; c < corners; c++, node++)
                    at[c] = nodes + gdim * (indexed ? indices[node] : node);
                for (int64_t k = 0; k < sides; k++)
                    map_points(f[k], gdim, corners, at, barycentric + done, points, count, filled,
                               s[k]);
                for (int64_t q = 0; q < count; q++)
                    w.points[filled + q] = weights[done + q] * (measures[piece] / total);
                filled += count;
                done = (done + count) % points;
                piece += done == 0;
            }
            int64_t blocks = (filled + LANES - 1) / LANES;
            for (int64_t k = 0; k < sides; k++) {
                for (int64_t i = 0; i < f[k].dim; i++)
                    for (int64_t q = filled; q < blocks * LANES; q++)
                        s[k][i].points[q] = 0.5;
                tabulate(f[k], s[k], blocks, tables[k]);
            }
            add_products(tables[0], rows, tables[1], columns, &w, blocks, means);
        }
        for (int64_t a = 0; same && a < rows; a++)
            for (int64_t b = 0; b < a; b++)
                means[rows * b + a] = means[rows * a + b];
    }
}
