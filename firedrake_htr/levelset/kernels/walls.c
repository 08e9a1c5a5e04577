/* The wall that enters a tangent ball the most. manufacture/sizes/term.py has the measure. */

/* A wall's share rises at the rate `fade` as the cosine of its angle passes that of a `corner`. */
typedef struct { double radius, slack, corner, fade; } Measure;
typedef struct { Vector foot, normal, centre; double most; Index number; } Ball;

static inline void try_wall(Ball *ball, const Measure *m, const Disc *wall) {
  double facing = smaller(-m->fade * (dot(ball->normal, wall->normal) + m->corner), 1);
  double ahead = smaller(dot(minus(wall->centre, ball->foot), ball->normal) / m->slack, 1);
  if (facing <= 0 || ahead <= 0) return;
  Vector offset = minus(ball->centre, wall->centre);
  double height = dot(offset, wall->normal);
  double depth = m->radius - m->slack - distance_to(wall, height, dot(offset, offset));
  double product = facing * ahead * (depth - 2 * smaller(height, 0));
  if (depth > 0 && product > ball->most) ball->most = product, ball->number = (Index)wall->number;
}

static void try_walls(Ball *ball, const Measure *m, const Disc *walls, const Box *boxes, Index leaf,
                      Index k, Index first, Index end) {
  if (squared_distance(boxes + k, ball->centre) > m->radius * m->radius) return;
  if (end - first <= leaf) {
    for (Index i = first; i < end; i++) try_wall(ball, m, walls + i);
    return;
  }
  try_walls(ball, m, walls, boxes, leaf, 2 * k + 1, first, (first + end) / 2);
  try_walls(ball, m, walls, boxes, leaf, 2 * k + 2, (first + end) / 2, end);
}

/* For each of the balls that are `wanted`, the number of that wall, or -1 if none enters it. */
Index find_walls(const Disc *walls, const Box *boxes, Index leaf, Index size, Index count,
                 const Index *wanted, Index axes, const double feet[][axes],
                 const double normals[][axes], const Measure *m, Index *numbers) {
  for (const Index *i = wanted; i < wanted + count; i++) {
    Vector foot = read_vector(feet[*i], axes), normal = read_vector(normals[*i], axes);
    Ball ball = {foot, normal, moved(foot, m->radius, normal), 0, -1};
    try_walls(&ball, m, walls, boxes, leaf, 0, 0, size);
    numbers[*i] = ball.number;
  }
  return 0;
}
