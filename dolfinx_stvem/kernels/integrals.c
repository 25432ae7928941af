/* The integrals of piecewise polynomials, and their inverses. integrals.py has the details. */

#include <math.h>
#include <stdint.h>

/* The searches of so many points advance together, so that the processor overlaps them. */
enum { BLOCK = 64 };

/* Count, for each point, the knots that are not above it. */
static inline void search(const double *knots, int64_t count, const double *x, int64_t size,
                          int64_t *panels)
{
    for (int64_t i = 0; i < size; i++)
        panels[i] = 0;
    for (; count > 1; count -= count / 2)
        for (int64_t i = 0; i < size; i++)
            panels[i] += (knots[panels[i] + count / 2 - 1] <= x[i]) * (count / 2);
    for (int64_t i = 0; i < size; i++)
        panels[i] += knots[panels[i]] <= x[i];
}

/* A curve on the panels of a block of points: its value at each start, and then its series. */
typedef double Rows[5][BLOCK];

/* Copy the rows of one curve side by side, so that the loops over the points are vectorised. */
static inline void gather(const double *series, int64_t stride, const int64_t *panels, int64_t size,
                          Rows a)
{
    for (int64_t i = 0; i < size; i++)
        for (int k = 0; k < 5; k++)
            a[k][i] = series[stride * panels[i] + k];
}

/* Return the cubic of a point at a distance. */
static inline double cubic(Rows a, int64_t i, double d)
{
    return ((a[4][i] * d + a[3][i]) * d + a[2][i]) * d + a[1][i];
}

/* Return the integral of that cubic up to a distance. */
static inline double integral(Rows a, int64_t i, double d)
{
    return (((a[4][i] / 4 * d + a[3][i] * (1. / 3)) * d + a[2][i] / 2) * d + a[1][i]) * d;
}

/* Find the distances at which a curve has the values x, and its slopes there. */
static inline void invert(Rows a, int64_t terms, const double *x, int64_t size,
                          double *restrict distances, double *restrict slopes)
{
    for (int64_t i = 0; i < size; i++) {
        const double rise = x[i] - a[0][i];
        slopes[i] = sqrt(fabs(a[1][i] * a[1][i] + 2 * a[2][i] * rise));
        distances[i] = 2 * rise / (a[1][i] + slopes[i]);
    }
    for (int64_t step = 2; step < terms; step++)
        for (int64_t i = 0; i < size; i++) {
            slopes[i] = cubic(a, i, distances[i]);
            distances[i] += (x[i] - a[0][i] - integral(a, i, distances[i])) / slopes[i];
        }
}

void integrals(int inverse, int64_t count, const double *knots, const double *starts,
               int64_t curves, int64_t terms, const double *series, int64_t size, const double *x,
               double *results)
{
    int64_t panels[BLOCK];
    double distances[BLOCK];
    Rows a;
    for (int64_t rest = size; rest > 0; rest -= BLOCK, x += BLOCK, results += BLOCK) {
        const int64_t block = rest < BLOCK ? rest : BLOCK;
        search(knots, count, x, block, panels);
        if (inverse) {
            gather(series, 5 * curves, panels, block, a);
            invert(a, terms, x, block, distances, results + size);
            for (int64_t i = 0; i < block; i++)
                results[i] = starts[panels[i]] + distances[i];
        } else
            for (int64_t i = 0; i < block; i++)
                distances[i] = x[i] - starts[panels[i]];
        for (int64_t c = inverse; c < curves; c++) {
            gather(series + 5 * c, 5 * curves, panels, block, a);
            for (int64_t i = 0; i < block; i++) {
                results[2 * c * size + i] = a[0][i] + integral(a, i, distances[i]);
                results[(2 * c + 1) * size + i] = cubic(a, i, distances[i]);
            }
        }
    }
}
