/* Points and directions. In fewer than three dimensions, their last components are zero. */

#include <math.h>
#include <stdint.h>

typedef intptr_t Index;
typedef struct { double x[3]; } Vector;

static inline Vector read_vector(const double *from, Index axes) {
  return (Vector){{from[0], axes > 1 ? from[1] : 0, axes > 2 ? from[2] : 0}};
}

static inline void write_vector(double *to, Index axes, Vector a) {
  for (Index k = 0; k < axes; k++) to[k] = a.x[k];
}

/* a + t b */
static inline Vector moved(Vector a, double t, Vector b) {
  return (Vector){{a.x[0] + t * b.x[0], a.x[1] + t * b.x[1], a.x[2] + t * b.x[2]}};
}

static inline Vector minus(Vector a, Vector b) { return moved(a, -1, b); }

static inline Vector scaled(double t, Vector a) {
  return (Vector){{t * a.x[0], t * a.x[1], t * a.x[2]}};
}

static inline double dot(Vector a, Vector b) {
  return a.x[0] * b.x[0] + a.x[1] * b.x[1] + a.x[2] * b.x[2];
}

static inline Vector cross(Vector a, Vector b) {
  return (Vector){{a.x[1] * b.x[2] - a.x[2] * b.x[1], a.x[2] * b.x[0] - a.x[0] * b.x[2],
                   a.x[0] * b.x[1] - a.x[1] * b.x[0]}};
}

static inline double larger(double a, double b) { return a > b ? a : b; }
static inline double smaller(double a, double b) { return a < b ? a : b; }
static inline double norm(Vector a) { return sqrt(dot(a, a)); }
static inline Vector unit(Vector a) { return scaled(1 / larger(norm(a), 1e-150), a); }
