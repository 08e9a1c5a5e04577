/* The nearest point on a set of flat discs, by a hierarchy of bounding boxes. See search.py. */

typedef struct { Vector centre, normal; double radius, number; } Disc;
/* Box k holds a run of the discs, and the boxes 2k + 1 and 2k + 2 hold its two halves. */
typedef struct { Vector low, high; } Box;

/* At a corner two discs are equally near. The one that faces the point tells its side, so the
   height above a disc takes off this share of the distance. */
#define FAVOUR 1e-6

/* Put the disc that is `middle` in order along an axis into that place: Hoare's selection. */
static void select_middle(Disc *discs, Index first, Index last, Index middle, int axis) {
  while (first < last) {
    double pivot = discs[middle].centre.x[axis];
    Index i = first, j = last;
    while (i <= j) {
      while (discs[i].centre.x[axis] < pivot) i++;
      while (discs[j].centre.x[axis] > pivot) j--;
      if (i > j) break;
      Disc held = discs[i];
      discs[i++] = discs[j];
      discs[j--] = held;
    }
    if (j < middle) first = i;
    if (middle < i) last = j;
  }
}

/* Sort the discs from `first` up to `end`, and fill box k and those in it, down to runs of `leaf`. */
Index build_boxes(Disc *discs, Box *boxes, Index leaf, Index k, Index first, Index end) {
  Box *box = boxes + k;
  int longest = 0;
  for (int a = 0; a < 3; a++) {
    double low = INFINITY, high = -INFINITY;
    for (const Disc *d = discs + first; d < discs + end; d++) {
      double along = d->normal.x[a];
      double half = end - first > leaf ? 0 : d->radius * sqrt(larger(1 - along * along, 0));
      low = smaller(low, d->centre.x[a] - half);
      high = larger(high, d->centre.x[a] + half);
    }
    box->low.x[a] = low, box->high.x[a] = high;
    if (high - low > box->high.x[longest] - box->low.x[longest]) longest = a;
  }
  if (end - first <= leaf) return 0;
  Index middle = (first + end) / 2;
  select_middle(discs, first, end - 1, middle, longest);
  build_boxes(discs, boxes, leaf, 2 * k + 1, first, middle);
  build_boxes(discs, boxes, leaf, 2 * k + 2, middle, end);
  for (int a = 0; a < 3; a++) {
    box->low.x[a] = smaller(boxes[2 * k + 1].low.x[a], boxes[2 * k + 2].low.x[a]);
    box->high.x[a] = larger(boxes[2 * k + 1].high.x[a], boxes[2 * k + 2].high.x[a]);
  }
  return 0;
}

typedef struct { Vector point; double score; const Disc *best; } Query;

/* To a disc, from a point at this height above it and this squared distance from its centre. */
static inline double distance_to(const Disc *disc, double height, double square) {
  double beyond = larger(sqrt(larger(square - height * height, 0)) - disc->radius, 0);
  return sqrt(height * height + beyond * beyond);
}

static inline void try_disc(Query *query, const Disc *disc) {
  Vector offset = minus(query->point, disc->centre);
  double height = dot(offset, disc->normal), square = dot(offset, offset);
  double reach = query->score * (1 + 2 * FAVOUR) + disc->radius;
  if (square > reach * reach) return;
  double score = distance_to(disc, height, square) - FAVOUR * fabs(height);
  if (score < query->score || (score == query->score && disc->number < query->best->number))
    query->score = score, query->best = disc;
}

static inline double squared_distance(const Box *box, Vector point) {
  Vector off;
  for (int a = 0; a < 3; a++)
    off.x[a] = larger(larger(box->low.x[a] - point.x[a], point.x[a] - box->high.x[a]), 0);
  return dot(off, off);
}

static void descend(Query *query, const Disc *discs, const Box *boxes, Index leaf, Index k,
                    Index first, Index end) {
  if (end - first <= leaf) {
    for (Index i = first; i < end; i++) try_disc(query, discs + i);
    return;
  }
  Index ends[3] = {first, (first + end) / 2, end};
  double squares[2] = {squared_distance(boxes + 2 * k + 1, query->point),
                       squared_distance(boxes + 2 * k + 2, query->point)};
  for (int turn = 0, half = squares[1] < squares[0]; turn < 2; turn++, half = !half)
    if (squares[half] <= query->score * query->score * (1 + 4 * FAVOUR))
      descend(query, discs, boxes, leaf, 2 * k + 1 + half, ends[half], ends[half + 1]);
}

/* For each of the points that are `wanted`, the number of its nearest disc. There must be one. */
Index find_nearest(const Disc *discs, const Box *boxes, Index leaf, Index size, Index count,
                   const Index *wanted, Index axes, const double points[][axes], Index *numbers) {
  const Disc *disc = discs;
  for (const Index *i = wanted; i < wanted + count; i++) {
    Query query = {read_vector(points[*i], axes), INFINITY, disc};
    try_disc(&query, disc); /* The last point's is often near. */
    descend(&query, discs, boxes, leaf, 0, 0, size);
    disc = query.best;
    numbers[*i] = (Index)disc->number;
  }
  return 0;
}

/* The fields of `Nearest`, for each point and the disc of its number, unless that is negative. */
Index find_feet(const Disc *discs, Index count, Index axes, const double points[][axes],
                const Index *numbers, double feet[][axes], double *distances,
                double directions[][axes]) {
  for (Index i = 0; i < count; i++) if (numbers[i] >= 0) {
    const Disc *disc = discs + numbers[i];
    Vector point = read_vector(points[i], axes), offset = minus(point, disc->centre);
    double height = dot(offset, disc->normal);
    Vector along = moved(offset, -height, disc->normal);
    double aside = norm(along), beyond = larger(aside - disc->radius, 0);
    Vector foot = moved(disc->centre, beyond ? disc->radius / aside : 1, along);
    distances[i] = copysign(sqrt(height * height + beyond * beyond), height);
    write_vector(feet[i], axes, foot);
    write_vector(directions[i], axes,
                 beyond ? scaled(1 / distances[i], minus(point, foot)) : disc->normal);
  }
  return 0;
}
