/* Add square matrices to the rows of some fronts. The Python module of this name has the details. */

#include <stdint.h>

/* The position of a value in a sorted list that holds it. It often follows the one before. */
static int64_t find(int64_t value, const int64_t *list, int64_t length, int64_t before)
{
    if (before + 1 < length && list[before + 1] == value)
        return before + 1;
    int64_t low = 0;
    while (length > 1) {
        int64_t half = length / 2;
        low += list[low + half] <= value ? half : 0;
        length -= half;
    }
    return low;
}

/* Add the entries of a strided vector, of `width` numbers each, at some places of a row. */
static inline void add_runs(double *restrict row, const double *restrict source, int64_t stride,
                            int64_t width, const int64_t *runs, int64_t count)
{
    for (const int64_t *run = runs; run < runs + 3 * count; run += 3) {
        double *to = row + run[1] * width;
        const double *from = source + run[0] * stride * width;
        for (int64_t j = 0; j < run[2]; j++)
            for (int64_t part = 0; part < width; part++)
                to[j * width + part] += from[j * stride * width + part];
    }
}

void add_to_fronts(double *entries, int64_t triangles, int64_t size, int64_t width,
                   const int64_t *front_of, const int64_t *row_starts, const int64_t *columns,
                   const int64_t *column_offsets, const int64_t *unknowns, int64_t count, int64_t r,
                   const double *matrices, int64_t shared, int64_t *runs)
{
    for (int64_t k = 0; k < count; k++, unknowns += r, matrices += shared ? 0 : r * r * width) {
        int64_t front = -1, num_runs = 0;
        for (int64_t i = 0; i < r; i++) {
            if (unknowns[i] < 0)
                continue;
            if (front_of[unknowns[i]] != front) {
                /* A run is some columns that are consecutive in the matrix and in the front. */
                front = front_of[unknowns[i]];
                const int64_t *list = columns + column_offsets[front];
                int64_t length = column_offsets[front + 1] - column_offsets[front], place = -1;
                int64_t *run = runs;
                num_runs = 0;
                for (int64_t j = 0; j < r; j++) {
                    if (unknowns[j] < list[0])
                        continue;
                    place = find(unknowns[j], list, length, place);
                    if (num_runs && j == run[0] + run[2] && place == run[1] + run[2]) {
                        run[2]++;
                    } else {
                        run = runs + 3 * num_runs++;
                        run[0] = j, run[1] = place, run[2] = 1;
                    }
                }
            }
            double *upper = entries + row_starts[unknowns[i]] * width;
            if (width == 1)
                add_runs(upper, matrices + i * r, 1, 1, runs, num_runs);
            else
                add_runs(upper, matrices + 2 * i * r, 1, 2, runs, num_runs);
            if (triangles == 2 && width == 1)
                add_runs(upper + size, matrices + i, r, 1, runs, num_runs);
            else if (triangles == 2)
                add_runs(upper + 2 * size, matrices + 2 * i, r, 2, runs, num_runs);
        }
    }
}
