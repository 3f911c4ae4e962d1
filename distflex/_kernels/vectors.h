/* Fused passes over a rank's share of the vectors. A block holds k vectors of length n as rows. */

/* Short enough that twenty vectors' pieces stay in cache between two uses. */
#define PIECE 512

/* w = keep·w + Σ y[j]·block[j] when y is given; then, when dots is given, dots[j] = block[j]·w
 * and dots[k] = w·w. The block is read from memory once. */
WIDE static void sweep(const double *block, Size k, Size n, const double *y, double keep,
                       double *restrict w, double *dots)
{
    if (dots) memset(dots, 0, (k + 1) * sizeof(double));
    for (Size first = 0; first < n; first += PIECE) {
        Size count = MIN(PIECE, n - first), j;
        double *restrict t = w + first;
        if (y) {
            if (keep == 0) memset(t, 0, count * sizeof(double));
            else if (keep != 1) for (Size i = 0; i < count; i++) t[i] *= keep;
            for (j = 0; j + 4 <= k; j += 4) {
                const double *v = block + j * n + first;
                double a = y[j], b = y[j + 1], c = y[j + 2], d = y[j + 3];
                for (Size i = 0; i < count; i++)
                    t[i] += a * v[i] + b * v[n + i] + c * v[2 * n + i] + d * v[3 * n + i];
            }
            for (; j < k; j++) {
                const double *v = block + j * n + first;
                double a = y[j];
                for (Size i = 0; i < count; i++) t[i] += a * v[i];
            }
        }
        if (!dots) continue;
        for (j = 0; j <= k; j += 4) {
            const double *v[4];
            for (int q = 0; q < 4; q++) v[q] = j + q < k ? block + (j + q) * n + first : t;
            double a = 0, b = 0, c = 0, d = 0;
#pragma omp simd reduction(+ : a, b, c, d)
            for (Size i = 0; i < count; i++) {
                a += v[0][i] * t[i];
                b += v[1][i] * t[i];
                c += v[2][i] * t[i];
                d += v[3][i] * t[i];
            }
            double sums[4] = {a, b, c, d};
            for (int q = 0; q < 4 && j + q <= k; q++) dots[j + q] += sums[q];
        }
    }
}

typedef double Lanes __attribute__((vector_size(64), aligned(8)));
#define LANES(pointer) (*(const Lanes *)(pointer))

/* out[a][b] = Σ w·block[a]·block[b], in tiles of 4 × 4 sums that stay in registers. */
WIDE static void gram(const double *block, Size k, Size n, const double *w, double *out)
{
    memset(out, 0, k * k * sizeof(double));
    Size whole = n - n % 8;
    for (Size first = 0; first < whole; first += 2 * PIECE) {
        Size last = MIN(first + 2 * PIECE, whole);
        for (Size a = 0; a < k; a += 4) {
            for (Size b = 0; b <= a; b += 4) {
                const double *left[4], *right[4];
                Lanes sums[4][4] = {{{0}}};
                for (int q = 0; q < 4; q++) {
                    left[q] = block + MIN(a + q, k - 1) * n;
                    right[q] = block + MIN(b + q, k - 1) * n;
                }
                for (Size i = first; i < last; i += 8)
                    for (int p = 0; p < 4; p++) {
                        Lanes weighted = LANES(w + i) * LANES(left[p] + i);
                        for (int q = 0; q < 4; q++) sums[p][q] += weighted * LANES(right[q] + i);
                    }
                for (int p = 0; p < 4; p++)
                    for (int q = 0; q < 4; q++) {
                        Lanes s = sums[p][q];
                        if (a + p < k && b + q <= a + p)
                            out[(a + p) * k + b + q] += ((s[0] + s[4]) + (s[1] + s[5])) +
                                                        ((s[2] + s[6]) + (s[3] + s[7]));
                    }
            }
        }
    }
    for (Size a = 0; a < k; a++)
        for (Size b = 0; b <= a; b++) {
            for (Size i = whole; i < n; i++)
                out[a * k + b] += w[i] * block[a * n + i] * block[b * n + i];
            out[b * k + a] = out[a * k + b];
        }
}

/* w = 1/√(x² + τ²); returns Σ √(x² + τ²). */
WIDE static double l1_weights(const double *x, Size n, double tau, double *restrict w)
{
    double total = 0;
#pragma omp simd reduction(+ : total)
    for (Size i = 0; i < n; i++) {
        double size = sqrt(x[i] * x[i] + tau * tau);
        w[i] = 1 / size;
        total += size;
    }
    return total;
}

/* x = next; out = ‖next − x‖², ‖next‖², max|next|. */
WIDE static void replace(double *restrict x, const double *next, Size n, double *out)
{
    double moved = 0, size = 0, peak = 0;
#pragma omp simd reduction(+ : moved, size) reduction(max : peak)
    for (Size i = 0; i < n; i++) {
        moved += (next[i] - x[i]) * (next[i] - x[i]);
        size += next[i] * next[i];
        peak = MAX(peak, fabs(next[i]));
        x[i] = next[i];
    }
    out[0] = moved;
    out[1] = size;
    out[2] = peak;
}

/* The last step is lengthened by at most the square root of this when an entry's weight falls. */
#define MOST_GROWTH 4

/* lo-cir's new column, on the block (z, Δ, x) of that column, the last step and the iterate. On
 * entry z holds g = Aᵀr. The penalty's weights are w, and were `last`; d is the diagonal of AᵀA.
 * With the preconditioner S(w) = 1/(μd + damping·hw),
 *   z = length·S(w)(g − λwx) + (√(S(w)/S(last)) − 1)Δ,
 * and then last = w. out = max g²/d, max |wx|. */
WIDE static void descent_column(double *block, Size n, const double *w, const double *d,
                                const double *h, double *restrict last, double lambda, double mu,
                                double damping, double length, double *out)
{
    double *restrict z = block;
    const double *step = block + n;
    const double *x = block + 2 * n;
    double largest_gradient = 0;
    double largest_slope = 0; /* of the penalty */
#pragma omp simd reduction(max : largest_gradient, largest_slope)
    for (Size i = 0; i < n; i++) {
        double g = z[i];
        double curvature = mu * d[i] + damping * h[i] * w[i];
        /* One division serves all three quotients. */
        double reciprocal = 1 / (curvature * d[i]);
        double scale = reciprocal * d[i];
        double growth = MIN((mu * d[i] + damping * h[i] * last[i]) * scale, MOST_GROWTH);
        largest_gradient = MAX(largest_gradient, g * g * reciprocal * curvature);
        largest_slope = MAX(largest_slope, fabs(w[i] * x[i]));
        z[i] = length * scale * (g - lambda * w[i] * x[i]) + (sqrt(growth) - 1) * step[i];
        last[i] = w[i];
    }
    out[0] = largest_gradient;
    out[1] = largest_slope;
}

/* lo-cir's step on the block (z, Δ, x): Δ = y·block, then x += Δ.
 * out = ‖Δ‖², ‖x‖², max|x|, Σ d·Δ². */
WIDE static void descent_step(double *block, Size n, const double *y, const double *d, double *out)
{
    double *restrict z = block;
    double *restrict step = block + n;
    double *restrict x = block + 2 * n;
    double a = y[0], b = y[1], c = y[2];
    double moved = 0, size = 0, peak = 0, scaled = 0;
#pragma omp simd reduction(+ : moved, size, scaled) reduction(max : peak)
    for (Size i = 0; i < n; i++) {
        double change = a * z[i] + b * step[i] + c * x[i];
        double next = x[i] + change;
        step[i] = change;
        x[i] = next;
        moved += change * change;
        size += next * next;
        scaled += d[i] * change * change;
        peak = MAX(peak, fabs(next));
    }
    out[0] = moved;
    out[1] = size;
    out[2] = peak;
    out[3] = scaled;
}

/* The finaliser of SplitMix64: a bijection in which every input bit moves every output bit. */
static inline uint64_t scramble(uint64_t v)
{
    v = (v ^ (v >> 30)) * 0xbf58476d1ce4e5b9ULL;
    v = (v ^ (v >> 27)) * 0x94d049bb133111ebULL;
    return v ^ (v >> 31);
}

#define KEY(index) (((uint64_t)(index) + 1) * 0x9e3779b97f4a7c15ULL)

/* Σ hash(key, value) modulo 2⁶⁴. Without keys, the values form rows of `width`, and a value's key
 * is first + row·stride + column. Checkpoints store this sum, so it must never change. */
WIDE static uint64_t checksum(const uint64_t *values, Size n, const int64_t *keys, int64_t first,
                              Size width, int64_t stride)
{
    uint64_t total = 0;
    if (keys)
        for (Size i = 0; i < n; i++) total += scramble(values[i] ^ scramble(KEY(keys[i])));
    else
        for (Size row = 0; row * width < n; row++)
            for (Size i = 0; i < width; i++)
                total += scramble(values[row * width + i] ^ scramble(KEY(first + row * stride + i)));
    return total;
}

/* Add one entry to the checksum, totals[0], and to the four sums of a fingerprint, which
 * _parallel/fingerprint.py explains. Checkpoints store all five, so they must never change. */
INLINE void add_to_fingerprint(uint64_t bits, int64_t key, uint64_t *totals)
{
    uint64_t hash = scramble(KEY(key)), magnitude = bits & INT64_MAX;
    uint64_t ordinal = bits >> 63 ? -magnitude : magnitude;
    totals[0] += scramble(bits ^ hash);
    for (int j = 0; j < 4; j++) {
        uint64_t piece = hash >> 16 * j;
        uint64_t term = ((piece & 0xff) | 0x81) * ordinal; /* an odd weight from 129 to 255 */
        totals[1 + j] += piece & 0x100 ? -term : term;
    }
}

/* The keys are as for `checksum`. */
WIDE static void fingerprint(const uint64_t *values, Size n, const int64_t *keys, int64_t first,
                             Size width, int64_t stride, uint64_t *out)
{
    uint64_t totals[5] = {0};
    if (keys)
        for (Size i = 0; i < n; i++) add_to_fingerprint(values[i], keys[i], totals);
    else
        for (Size row = 0; row * width < n; row++)
            for (Size i = 0; i < width; i++)
                add_to_fingerprint(values[row * width + i], first + row * stride + i, totals);
    memcpy(out, totals, sizeof totals);
}

/* A number in (0, 1) that depends on the seed and the key alone. */
WIDE static void uniform(const int64_t *keys, Size n, int64_t seed, double *restrict out)
{
    uint64_t salt = scramble(KEY(seed));
    for (Size i = 0; i < n; i++)
        out[i] = ((double)(scramble(KEY(keys[i]) ^ salt) >> 12) + 0.5) * 0x1p-52;
}
