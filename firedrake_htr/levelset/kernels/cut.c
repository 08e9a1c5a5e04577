/* Exact integrals over the cells that the boundary {phi = 0} passes through. See cut.py. */

/* The most vertices of a cell. */
#define WIDTH 8

/* A point of a cell, with the values of the cell's hat functions there. On the boundary, `drift` is
   its velocity along its edge as phi rises. */
typedef struct { Vector x, drift; double phi, hats[WIDTH]; } Point;

static double measure(Index corners, const Point **p) {
  if (corners == 1) return 1;
  Vector edge = minus(p[1]->x, p[0]->x);
  if (corners == 2) return norm(edge);
  Vector normal = cross(edge, minus(p[2]->x, p[0]->x));
  return corners == 3 ? norm(normal) / 2 : fabs(dot(normal, minus(p[3]->x, p[0]->x))) / 6;
}

/* The gradient of a facet's measure in its corner k. */
static Vector growth(Index corners, const Point **p, Index k) {
  if (corners == 1) return (Vector){{0}};
  if (corners == 2) return unit(minus(p[k]->x, p[1 - k]->x));
  Vector normal = unit(cross(minus(p[1]->x, p[0]->x), minus(p[2]->x, p[0]->x)));
  return scaled(0.5, cross(normal, minus(p[(k + 2) % 3]->x, p[(k + 1) % 3]->x)));
}

/* The vectors whose products with a simplex's edges from its first corner are the identity. */
static void dual_basis(Index dim, const Point *p, Vector *dual) {
  Vector edges[3];
  for (Index k = 0; k < dim; k++) edges[k] = minus(p[k + 1].x, p[0].x);
  if (dim == 1) {
    dual[0] = scaled(1 / dot(edges[0], edges[0]), edges[0]);
    return;
  }
  if (dim == 2) edges[2] = unit(cross(edges[0], edges[1]));
  double volume = dot(edges[0], cross(edges[1], edges[2]));
  for (Index k = 0; k < dim; k++)
    dual[k] = scaled(1 / volume, cross(edges[(k + 1) % 3], edges[(k + 2) % 3]));
}

/* A clipped simplex is a grid with a row for each inner corner. Column 0 is that corner, and each
   further column is where its edge to one outer corner is cut. Returns the number of rows. */
static Index clip(Index dim, Index width, const Point *simplex, Point grid[4][4]) {
  const Point *sorted[4];
  Index rows = 0;
  for (Index k = 0; k <= dim; k++) {
    Index place = k;
    for (; place && sorted[place - 1]->phi < simplex[k].phi; place--)
      sorted[place] = sorted[place - 1];
    sorted[place] = simplex + k;
    rows += simplex[k].phi > 0;
  }
  for (Index row = 0; row < rows; row++) {
    const Point *inner = sorted[row];
    grid[row][0] = *inner;
    for (Index k = rows; k <= dim; k++) {
      const Point *outer = sorted[k];
      Point *cut = &grid[row][1 + k - rows];
      double fall = inner->phi - outer->phi, share = inner->phi / fall;
      cut->x = moved(scaled(1 - share, inner->x), share, outer->x);
      cut->drift = scaled(1 / fall, minus(outer->x, inner->x));
      for (Index i = 0; i < width; i++)
        cut->hats[i] = (1 - share) * inner->hats[i] + share * outer->hats[i];
    }
  }
  return rows;
}

/* Each path down and across the grid is a simplex: from column 0 one of the body, and from column 1
   a facet. The bits of `path` say which steps go down. Returns whether it ends in the last row. */
static int walk(Point grid[4][4], Index rows, Index column, Index steps, int path,
                const Point **corners) {
  if (__builtin_popcount(path) != rows - 1) return 0;
  for (Index k = 0, row = 0; k <= steps; k++) {
    corners[k] = &grid[row][column];
    if (path >> k & 1) row++; else column++;
  }
  return 1;
}

/* The arguments up to `phi` are read, and the rest are written. Returns the number of facets. */
Index cut_cells(
    Index cells, Index width, Index simplices, Index dim, Index axes,
    const double split[simplices][dim + 1][width], const double points[cells][width][axes],
    const double phi[cells][width],
    /* For each cell. They begin as zero. */
    double inside[cells][width], double flux[cells][width][width],
    /* For each facet. */
    Index *owners, double facets[][dim][axes], double *areas, double gradients[][axes],
    double means[][width], double d_areas[][width], double rises[][width],
    /* Both may be null. */
    double d_centres[][width][axes], double d_gradients[][width][axes]) {
  Index f = 0;
  for (Index c = 0; c < cells; c++) for (Index s = 0; s < simplices; s++) {
    Point simplex[4] = {0}, grid[4][4];
    const Point *p[4];
    for (Index k = 0; k <= dim; k++) for (Index i = 0; i < width; i++) {
      double weight = simplex[k].hats[i] = split[s][k][i];
      if (!weight) continue;
      simplex[k].x = moved(simplex[k].x, weight, read_vector(points[c][i], axes));
      simplex[k].phi += weight * phi[c][i];
    }
    Index rows = clip(dim, width, simplex, grid);

    for (int path = 0; path < 1 << dim; path++) if (walk(grid, rows, 0, dim, path, p)) {
      double share = measure(dim + 1, p) / (dim + 1);
      for (Index k = 0; k <= dim; k++) for (Index i = 0; i < width; i++)
        inside[c][i] += share * p[k]->hats[i];
    }
    if (!rows || rows > dim) continue;

    Vector dual[3], gradient = {0}, hat_gradients[WIDTH] = {0};
    dual_basis(dim, simplex, dual);
    for (Index k = 0; k < dim; k++) {
      const Point *corner = simplex + k + 1;
      gradient = moved(gradient, corner->phi - simplex->phi, dual[k]);
      for (Index i = 0; i < width; i++)
        hat_gradients[i] = moved(hat_gradients[i], corner->hats[i] - simplex->hats[i], dual[k]);
    }
    for (int path = 0; path < 1 << (dim - 1); path++) if (walk(grid, rows, 1, dim - 1, path, p)) {
      double total[WIDTH] = {0}, rates[3];
      owners[f] = c;
      areas[f] = measure(dim, p);
      write_vector(gradients[f], axes, gradient);
      for (Index k = 0; k < dim; k++) {
        write_vector(facets[f][k], axes, p[k]->x);
        rates[k] = dot(growth(dim, p, k), p[k]->drift);
        for (Index i = 0; i < width; i++) total[i] += p[k]->hats[i];
      }
      double weight = areas[f] / norm(gradient) / (dim * (dim + 1));
      for (Index i = 0; i < width; i++) {
        Vector shift = {0};
        d_areas[f][i] = 0;
        for (Index j = 0; j < width; j++) flux[c][i][j] += weight * total[i] * total[j];
        for (Index k = 0; k < dim; k++) {
          double hat = p[k]->hats[i];
          d_areas[f][i] += hat * rates[k];
          shift = moved(shift, hat / dim, p[k]->drift);
          for (Index j = 0; j < width; j++) flux[c][i][j] += weight * hat * p[k]->hats[j];
        }
        means[f][i] = total[i] / dim;
        rises[f][i] = -dot(hat_gradients[i], gradient) / dot(gradient, gradient);
        if (!d_centres) continue;
        write_vector(d_centres[f][i], axes, shift);
        write_vector(d_gradients[f][i], axes, hat_gradients[i]);
      }
      f++;
    }
  }
  return f;
}
