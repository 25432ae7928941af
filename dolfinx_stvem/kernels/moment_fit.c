/* The Gauss-Newton iteration that moves a quadrature rule until it has given moments.
 *
 * Eight rules are fitted at a time, one in each lane of a vector. */

#include <math.h>
#include <stdint.h>

enum { LANES = 8 };
typedef double Lanes __attribute__((vector_size(LANES * sizeof(double))));

/* The Legendre products, and their derivatives as a sparse matrix with `dim * size` rows. */
typedef struct {
    int64_t dim, degree, size;
    const int64_t *powers, *starts, *columns;
    const double *entries;
} Products;

static Lanes dot(const Lanes *a, const Lanes *b, int64_t count)
{
    Lanes sums[4] = {{0}};
    int64_t i = 0;
    for (; i + 4 <= count; i += 4)
        for (int64_t k = 0; k < 4; k++)
            sums[k] += a[i + k] * b[i + k];
    for (; i < count; i++)
        sums[0] += a[i] * b[i];
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

/* Write the products at the points, times the weights, to `table[size][count]`. */
static void tabulate(Products p, int64_t count, const Lanes *points, const Lanes *weights,
                     Lanes *table)
{
    double ahead[p.degree + 2];
    for (int64_t n = 1; n <= p.degree + 1; n++)
        ahead[n] = n / sqrt(4 * n * n - 1);
    for (int64_t q = 0; q < count; q++) {
        Lanes factors[p.dim][p.degree + 2];
        for (int64_t i = 0; i < p.dim; i++) {
            Lanes z = 2 * points[count * i + q] - 1, *f = factors[i];
            f[0] = (Lanes){0} + 1;
            f[1] = sqrt(3) * z;
            for (int64_t n = 2; n <= p.degree; n++)
                f[n] = (z * f[n - 1] - ahead[n - 1] * f[n - 2]) * (1 / ahead[n]);
        }
        for (int64_t a = 0; a < p.size; a++) {
            Lanes product = weights[q];
            for (int64_t i = 0; i < p.dim; i++)
                product *= factors[i][p.powers[p.dim * a + i]];
            table[count * a + q] = product;
        }
    }
}

/* Write the lower half of M + sum D M D', for M = table table' and each derivative D. */
static void normal_matrix(Products p, int64_t count, const Lanes *table, Lanes *matrix)
{
    int64_t n = p.size;
    for (int64_t a = 0; a < n; a++)
        for (int64_t b = 0; b <= a; b++)
            matrix[n * a + b] = dot(table + count * a, table + count * b, count);
    for (int64_t a = n - 1; a >= 0; a--) /* backwards, as a derivative has only earlier products */
        for (int64_t i = 0; i < p.dim; i++)
            for (int64_t j = p.starts[n * i + a]; j < p.starts[n * i + a + 1]; j++)
                for (int64_t b = 0; b <= a; b++)
                    for (int64_t k = p.starts[n * i + b]; k < p.starts[n * i + b + 1]; k++) {
                        int64_t c = p.columns[j], d = p.columns[k];
                        matrix[n * a + b] += p.entries[j] * p.entries[k]
                                             * matrix[c > d ? n * c + d : n * d + c];
                    }
}

/* Solve for `x` in place, by L D L' of the lower half of a matrix with a shifted diagonal. */
static void solve(int64_t n, double shift, Lanes *matrix, Lanes *x)
{
    Lanes inverses[n];
    for (int64_t a = 0; a < n; a++) {
        Lanes *row = matrix + n * a, pivot = row[a] * (1 + shift);
        for (int64_t b = 0; b < a; b++)
            row[b] -= dot(row, matrix + n * b, b);
        for (int64_t b = 0; b < a; b++) {
            pivot -= row[b] * row[b] * inverses[b];
            row[b] *= inverses[b];
        }
        inverses[a] = 1 / pivot;
        x[a] -= dot(row, x, a);
    }
    for (int64_t a = 0; a < n; a++)
        x[a] *= inverses[a];
    for (int64_t a = n - 1; a > 0; a--)
        for (int64_t b = 0; b < a; b++)
            x[b] -= matrix[n * a + b] * x[a];
}

/* Write the changes of the weights' logarithms and of the points to `steps[1 + dim][count]`. */
static void from_multipliers(Products p, int64_t count, const Lanes *table, const Lanes *y,
                             Lanes *steps)
{
    for (int64_t i = 0; i <= p.dim; i++, steps += count) {
        Lanes series[p.size];
        for (int64_t a = 0; a < p.size; a++)
            series[a] = i ? (Lanes){0} : y[a];
        for (int64_t a = 0, row = p.size * (i - 1); i && a < p.size; a++, row++)
            for (int64_t j = p.starts[row]; j < p.starts[row + 1]; j++)
                series[p.columns[j]] += p.entries[j] * y[a];
        for (int64_t q = 0; q < count; q++)
            steps[q] = (Lanes){0};
        for (int64_t a = 0; a < p.size; a++)
            for (int64_t q = 0; q < count; q++)
                steps[q] += series[a] * table[count * a + q];
    }
}

/* Return the largest absolute value in one lane of some vectors, or infinity if one is NaN. */
static double largest(const Lanes *values, int64_t count, int64_t lane)
{
    double most = 0;
    for (int64_t i = 0; i < count; i++) {
        double size = isnan(values[i][lane]) ? INFINITY : fabs(values[i][lane]);
        most = size > most ? size : most;
    }
    return most;
}

/* The arguments are explained in moment_fit.py. `rules[n][1 + dim][count]` has the weights and the
 * points, and `work` has room for `size * (size + count) + 1` vectors. */
void moment_fit(int64_t n, int64_t dim, int64_t degree, int64_t size, int64_t count,
                const int64_t *powers, const int64_t *starts, const int64_t *columns,
                const double *entries, double unit, double shift, int64_t most_steps,
                const double *means, const double *tolerances, double *work, double *rules,
                int64_t *exact)
{
    Products p = {dim, degree, size, powers, starts, columns, entries};
    int64_t unknowns = (1 + dim) * count;
    Lanes *table = (Lanes *)((char *)work + -(uintptr_t)work % sizeof(Lanes));
    Lanes *matrix = table + size * count, rule[unknowns], steps[unknowns], wanted[size], y[size];
    for (int64_t first = 0; first < n; first += LANES) {
        int64_t lanes = n - first < LANES ? n - first : LANES;
        for (int64_t l = 0; l < LANES; l++) {
            int64_t r = first + l % lanes;
            for (int64_t i = 0; i < unknowns; i++)
                rule[i][l] = rules[unknowns * r + i];
            for (int64_t a = 0; a < size; a++)
                wanted[a][l] = means[size * r + a];
        }
        for (int64_t step = 0; step < most_steps; step++) {
            tabulate(p, count, rule + count, rule, table);
            for (int64_t a = 0; a < size; a++) {
                y[a] = wanted[a];
                for (int64_t q = 0; q < count; q++)
                    y[a] -= table[count * a + q];
            }
            int64_t left = 0;
            for (int64_t l = 0; l < lanes; l++)
                left += !(exact[first + l] = largest(y, size, l) <= tolerances[first + l]);
            if (!left)
                break;
            normal_matrix(p, count, table, matrix);
            solve(size, shift, matrix, y);
            from_multipliers(p, count, table, y, steps);
            for (int64_t l = 0; l < lanes; l++) {
                if (exact[first + l])
                    continue;
                double share = 1 / fmax(largest(steps, unknowns, l), 1);
                for (int64_t i = 0; i < count; i++)
                    rule[i][l] *= exp(share * steps[i][l]);
                for (int64_t i = count; i < unknowns; i++)
                    rule[i][l] += unit * share * steps[i][l];
            }
        }
        for (int64_t l = 0; l < lanes; l++)
            for (int64_t i = 0; i < unknowns; i++)
                rules[unknowns * (first + l) + i] = rule[i][l];
    }
}
