/* The centroids of Voronoi cells in a box. Each cell is the box, clipped by one seed after the
 * other. Seeds in a plane get prisms. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>

enum { PLANES = 128, VERTICES = 256, WAITING = 64 };

/* A point, measured from the cell's seed, and the three planes through it in cyclic order. */
typedef struct {
    double x[3];
    uint8_t planes[3];
} Vertex;

/* A convex polyhedron. The edge between the planes u and v runs from vertex at[u][v] to at[v][u].
 * No vertex is further from the seed than the root of `reach`, within the first `dim` axes. */
typedef struct {
    int dim, planes, count;
    double reach;
    Vertex vertices[VERTICES];
    uint8_t at[PLANES][PLANES];
} Cell;

static double dot(const double *a, const double *b)
{
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
}

static void put(Cell *cell, int i, Vertex vertex)
{
    cell->vertices[i] = vertex;
    for (int k = 0; k < 3; k++)
        cell->at[vertex.planes[k]][vertex.planes[(k + 1) % 3]] = i;
}

static void update_reach(Cell *cell)
{
    double reach = 0;
    for (int i = 0; i < cell->count; i++) {
        const double *x = cell->vertices[i].x;
        double square = x[0] * x[0] + x[1] * x[1] + (cell->dim == 3 ? x[2] * x[2] : 0);
        reach = square > reach ? square : reach;
    }
    cell->reach = reach;
}

static void start_as_box(Cell *cell, const double *seed, const double *half)
{
    cell->planes = 6;
    cell->count = 8;
    for (int i = 0; i < 8; i++) {
        int high[] = {i & 1, i >> 1 & 1, i >> 2}, odd = (high[0] + high[1] + high[2]) % 2;
        Vertex corner = {.planes = {high[0], odd ? 2 + high[1] : 4 + high[2],
                                    odd ? 4 + high[2] : 2 + high[1]}};
        for (int a = 0; a < 3; a++)
            corner.x[a] = (high[a] ? half[a] : -half[a]) - seed[a];
        put(cell, i, corner);
    }
    update_reach(cell);
}

/* Cut off what is closer to the seed at `step`. Return 0 if the cell gets too many faces. */
static int clip(Cell *cell, const double *step)
{
    double heights[VERTICES], middle = dot(step, step) / 2;
    int removed[VERTICES], gone = 0, count = cell->count;
    for (int i = 0; i < count; i++) {
        heights[i] = dot(cell->vertices[i].x, step) - middle;
        removed[gone] = i;
        gone += heights[i] > 0;
    }
    if (!gone)
        return 1;
    if (cell->planes == PLANES)
        return 0;
    Vertex added[3 * VERTICES];
    int new = 0, plane = cell->planes++;
    for (int r = 0; r < gone; r++)
        for (int k = 0; k < 3; k++) {
            const Vertex *out = &cell->vertices[removed[r]];
            int u = out->planes[k], v = out->planes[(k + 1) % 3], j = cell->at[v][u];
            if (j >= count || heights[j] > 0)
                continue;
            const double *in = cell->vertices[j].x;
            double share = heights[j] / (heights[j] - heights[removed[r]]);
            added[new] = (Vertex){.planes = {u, v, plane}};
            for (int a = 0; a < 3; a++)
                added[new].x[a] = in[a] + share * (out->x[a] - in[a]);
            new++;
        }
    if (count - gone + new > VERTICES - 1)
        return 0;
    for (int n = 0; n < new; n++)
        put(cell, n < gone ? removed[n] : count++, added[n]);
    for (int r = gone - 1; r >= new; r--) /* the last vertices fill the holes that are left */
        if (removed[r] != --count)
            put(cell, removed[r], cell->vertices[count]);
    cell->count = count;
    update_reach(cell);
    return 1;
}

/* Add up the cones from the seed over a fan in each face. */
static void centroid(const Cell *cell, const double *seed, double *result)
{
    const double *hubs[PLANES];
    for (int i = 0; i < cell->count; i++)
        for (int k = 0; k < 3; k++)
            hubs[cell->vertices[i].planes[k]] = cell->vertices[i].x;
    double volume = 0, moment[3] = {0};
    for (int i = 0; i < cell->count; i++)
        for (int k = 0; k < 3; k++) {
            const Vertex *tail = &cell->vertices[i];
            int u = tail->planes[k], v = tail->planes[(k + 1) % 3];
            const double *a = tail->x, *b = cell->vertices[cell->at[v][u]].x, *c = hubs[u];
            double normal[] = {a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2],
                               a[0] * b[1] - a[1] * b[0]};
            double cone = dot(normal, c);
            volume += cone;
            for (int d = 0; d < 3; d++)
                moment[d] += cone * (a[d] + b[d] + c[d]);
        }
    for (int d = 0; d < 3; d++)
        result[d] = seed[d] + moment[d] / (4 * volume);
}

/* The seeds that are still to clip a cell, with the nearest first, since these cut off most. */
typedef struct {
    int count;
    struct {
        double square, step[3];
    } seeds[WAITING];
} Queue;

static int clip_by_queue(Cell *cell, Queue *queue)
{
    int fits = 1;
    for (int i = 0; i < queue->count && queue->seeds[i].square < 4 * cell->reach; i++)
        fits &= clip(cell, queue->seeds[i].step);
    queue->count = 0;
    return fits;
}

static int enqueue(Cell *cell, Queue *queue, const double *seed, const double *other)
{
    double step[] = {other[0] - seed[0], other[1] - seed[1], other[2] - seed[2]};
    double square = dot(step, step);
    if (square >= 4 * cell->reach || other == seed)
        return 1;
    int i = queue->count++;
    for (; i > 0 && queue->seeds[i - 1].square > square; i--)
        queue->seeds[i] = queue->seeds[i - 1];
    queue->seeds[i].square = square;
    for (int a = 0; a < 3; a++)
        queue->seeds[i].step[a] = step[a];
    return queue->count < WAITING || clip_by_queue(cell, queue);
}

/* The arrays are explained in voronoi.py. A cell with too many faces gets the radius -1. */
void voronoi(int64_t dim, const double *half, const double *seeds, const int64_t *shape,
             double side, const int64_t *starts, int64_t wanted, const int64_t *cells,
             const double *places, double *centroids, double *radii)
{
    Cell cell = {.dim = dim};
    Queue queue = {0};
    for (int64_t n = 0; n < wanted; n++) {
        const double *seed = seeds + 3 * cells[n], *place = places + 3 * n;
        int64_t home[] = {place[0], place[1], place[2]};
        int fits = 1;
        start_as_box(&cell, seed, half);
        /* The shells of buckets around the seed's own, while one of them may clip the cell. */
        double clear = 0;
        for (int64_t shell = 0; clear * clear < 4 * cell.reach; shell++) {
            int64_t low[3], high[3];
            clear = INFINITY;
            for (int a = 0; a < 3; a++) {
                low[a] = home[a] > shell ? home[a] - shell : 0;
                high[a] = home[a] + shell + 1 < shape[a] ? home[a] + shell + 1 : shape[a];
                if (low[a] > 0)
                    clear = fmin(clear, side * (place[a] - low[a]));
                if (high[a] < shape[a])
                    clear = fmin(clear, side * (high[a] - place[a]));
            }
            for (int64_t i = low[0]; i < high[0]; i++)
                for (int64_t j = low[1]; j < high[1]; j++) {
                    int inner = llabs(i - home[0]) < shell && llabs(j - home[1]) < shell;
                    const int64_t *row = starts + (i * shape[1] + j) * shape[2];
                    for (int64_t k = low[2]; k < high[2]; k++)
                        if (!inner || llabs(k - home[2]) == shell)
                            for (int64_t s = row[k]; s < row[k + 1]; s++)
                                fits &= enqueue(&cell, &queue, seed, seeds + 3 * s);
                }
            if (shell > 0)
                fits &= clip_by_queue(&cell, &queue);
        }
        fits &= clip_by_queue(&cell, &queue);
        centroid(&cell, seed, centroids + 3 * n);
        radii[n] = fits ? sqrt(cell.reach) : -1;
    }
}
