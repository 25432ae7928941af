/* The products of many small matrices. small_matrices.py has the details. */

#include <stdint.h>

/* The sizes of a tile are constants after inlining, so that the compiler keeps it in registers. */
#define INLINE static inline __attribute__((always_inline))

/* Compute a tile of one product. */
INLINE void tile(int height, int width, int64_t inner, int64_t columns, const double *restrict a,
                 const double *restrict b, double *restrict product)
{
    double sums[2][8] = {{0}};
    for (int64_t k = 0; k < inner; k++)
        for (int i = 0; i < height; i++)
            for (int j = 0; j < width; j++)
                sums[i][j] += a[i * inner + k] * b[k * columns + j];
    for (int i = 0; i < height; i++)
        for (int j = 0; j < width; j++)
            product[i * columns + j] = sums[i][j];
}

/* Cover one product with tiles. The last in a row or a column may overlap the one before. */
INLINE void cover(int height, int width, int64_t rows, int64_t inner, int64_t columns,
                  const double *a, const double *b, double *product)
{
    for (int64_t row = 0; row < rows; row += height)
        for (int64_t column = 0; column < columns; column += width) {
            const int64_t i = row + height > rows ? rows - height : row;
            const int64_t j = column + width > columns ? columns - width : column;
            tile(height, width, inner, columns, a + i * inner, b + j, product + i * columns + j);
        }
}

void small_matrices(int64_t count, int64_t rows, int64_t inner, int64_t columns, const double *a,
                    int shared, const double *b, int transposed, double *product)
{
    double copy[transposed ? inner * columns : 1];
    for (; count--; a += shared ? 0 : rows * inner, b += inner * columns) {
        for (int64_t k = 0; transposed && k < inner; k++)
            for (int64_t j = 0; j < columns; j++)
                copy[k * columns + j] = b[j * inner + k];
#define COVER(height, width) \
    cover(height, width, rows, inner, columns, a, transposed ? copy : b, product)
        if (rows >= 2)
            columns >= 8 ? COVER(2, 8) : columns >= 4 ? COVER(2, 4) : COVER(2, 1);
        else
            columns >= 8 ? COVER(1, 8) : columns >= 4 ? COVER(1, 4) : COVER(1, 1);
        product += rows * columns;
    }
}
