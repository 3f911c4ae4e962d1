/* Products with a space kernel and with the tomography model, and the bidiagonal projected problem. */

/* out += S·in, for a sparse S by rows and dense `in` and `out` with rows of `width`. */
WIDE static void sparse_times_rows(const int64_t *starts, Size rows, const int32_t *index,
                                   const double *value, const double *in, Size width,
                                   double *restrict out)
{
    for (Size row = 0; row < rows; row++) {
        double *restrict t = out + row * width;
        int64_t e = starts[row], end = starts[row + 1];
        for (; e + 4 <= end; e += 4) {
            const double *p = in + index[e] * width, *q = in + index[e + 1] * width;
            const double *r = in + index[e + 2] * width, *s = in + index[e + 3] * width;
            double a = value[e], b = value[e + 1], c = value[e + 2], d = value[e + 3];
            for (Size i = 0; i < width; i++) t[i] += a * p[i] + b * q[i] + c * r[i] + d * s[i];
        }
        for (; e < end; e++)
            for (Size i = 0; i < width; i++) t[i] += value[e] * in[index[e] * width + i];
    }
}

/* Rays along an axis count as tilted by this much, so that the slope below stays finite. */
#define LEAST_TILT 1e-6

/* Parallel beams at one angle through image rows of unit pixels; an entry is the length of a ray
 * inside a pixel. (left, top) is the centre of the first pixel, and the rays, `spacing` apart, are
 * centred on the origin. Adds the projection to `rays`, or the back-projection to `image`. */
WIDE static void project(double *restrict image, Size rows, Size columns, double left, double top,
                         double angle, double spacing, double *restrict rays, Size count, int back)
{
    double c = cos(angle);
    double s = sin(angle);
    double major = MAX(fabs(c), fabs(s));
    double minor = MAX(MIN(fabs(c), fabs(s)), LEAST_TILT);
    /* By distance from the pixel's centre, the length is a trapezoid of this height and reach. */
    double height = 1 / major;
    double reach = (major + minor) / 2 / spacing;
    double slope = spacing / (major * minor);
    Size span = (Size)(2 * reach) + 1;
    for (Size row = 0; row < rows; row++) {
        double start = (left * c + (top - row) * s) / spacing + (count - 1) / 2.0;
        for (Size column = 0; column < columns; column++) {
            double centre = start + column * c / spacing;
            double *pixel = image + row * columns + column;
            Size first = (Size)ceil(centre - reach);
            for (Size ray = MAX(first, 0); ray < MIN(first + span, count); ray++) {
                double length = MAX(0, MIN(height, (reach - fabs(ray - centre)) * slope));
                if (back) *pixel += length * rays[ray];
                else rays[ray] += length * *pixel;
            }
        }
    }
}

/* y minimises ‖By − βe₁‖² + λ‖y‖² for the lower bidiagonal B, by plane rotations.
 * `work` holds 2k numbers. */
static void bidiagonal_solve(const double *diagonal, const double *below, Size k, double beta,
                             double lambda, double *y, double *work)
{
    /* The rotations leave an upper bidiagonal matrix, and put its right-hand side in y. */
    double *pivot = work;
    double *above = work + k;
    double pending = k ? diagonal[0] : 0; /* the diagonal entry that is to be rotated next */
    double right_side = beta;
    for (Size j = 0; j < k; j++) {
        /* One rotation removes √λ, and a second the entry below the diagonal. */
        double damped = hypot(pending, sqrt(lambda));
        if (damped) right_side *= pending / damped;
        pivot[j] = hypot(damped, below[j]);
        double cosine = pivot[j] ? damped / pivot[j] : 1;
        double sine = pivot[j] ? below[j] / pivot[j] : 0;
        double next = j + 1 < k ? diagonal[j + 1] : 0;
        above[j] = sine * next;
        pending = -cosine * next;
        y[j] = cosine * right_side;
        right_side *= sine;
    }
    for (Size j = k - 1; j >= 0; j--) {
        double known = j + 1 < k ? above[j] * y[j + 1] : 0;
        y[j] = pivot[j] ? (y[j] - known) / pivot[j] : 0;
    }
}
