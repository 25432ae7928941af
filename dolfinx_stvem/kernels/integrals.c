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

/* Return the integral of a cubic up to a distance, and store its value there. */
static inline double integrate(const double *a, double distance, double *value)
{
    *value = ((a[3] * distance + a[2]) * distance + a[1]) * distance + a[0];
    return (((a[3] / 4 * distance + a[2] * (1. / 3)) * distance + a[1] / 2) * distance + a[0])
           * distance;
}

/* Return the distance up to which a cubic has a given integral, and store its value there. */
static inline double invert(const double *a, double rise, double *value)
{
    *value = sqrt(fabs(a[0] * a[0] + 2 * a[1] * rise));
    double distance = 2 * rise / (a[0] + *value);
    for (int step = 0; step < 2 && (a[2] != 0 || a[3] != 0); step++) {
        const double reached = integrate(a, distance, value);
        distance += (rise - reached) / *value;
    }
    return distance;
}

void integrals(int inverse, int64_t count, const double *knots, const double *starts,
               int64_t curves, const double *series, int64_t size, const double *x, double *results)
{
    int64_t panels[BLOCK];
    for (int64_t first = 0; first < size; first += BLOCK) {
        const int64_t block = size - first < BLOCK ? size - first : BLOCK;
        search(knots, count, x + first, block, panels);
        for (int64_t i = first; i < first + block; i++) {
            const double start = starts[panels[i - first]];
            const double *row = series + 5 * curves * panels[i - first];
            double distance = x[i] - start, *result = results + i;
            if (inverse) {
                distance = invert(row + 1, x[i] - row[0], result + size);
                *result = start + distance;
            }
            for (int64_t c = inverse; c < curves; c++)
                result[2 * c * size]
                    = row[5 * c] + integrate(row + 5 * c + 1, distance, result + (2 * c + 1) * size);
        }
    }
}
