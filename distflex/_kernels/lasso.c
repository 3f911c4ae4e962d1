/* Coordinate descent for the working set's small problem. lasso.pyi has the types. */
#include "binding.h"

/* One pass over the groups starts[g]:starts[g + 1]. Each takes a proximal step with the curvature
   stiff[g], and `pull` follows x through the Gram matrix. Returns the largest force that moved an
   entry, which is zero only at the minimiser. */
WIDE static double descend(Size k, const double *gram, Size groups, const int64_t *starts,
                           const double *stiff, const double *lower, const double *upper,
                           double lambda, double l1, double l2, double *x, double *pull, double *next)
{
    double largest = 0;
    for (Size g = 0; g < groups; g++) {
        Size first = starts[g], last = starts[g + 1];
        int alone = last - first == 1;
        double curvature = stiff[g] + lambda * l2, kink = lambda * (l1 + alone), squared = 0;
        for (Size j = first; j < last; j++) {
            double force = stiff[g] * x[j] + pull[j];
            double free = curvature > 0 ? copysign(MAX(fabs(force) - kink, 0), force) / curvature : 0;
            next[j] = MIN(MAX(free, lower[j]), upper[j]) + 0.0;
            squared += next[j] * next[j];
        }
        double kept = alone || squared == 0 ? 1 : MAX(1 - lambda / (curvature * sqrt(squared)), 0);
        for (Size j = first; j < last; j++) {
            double change = kept * next[j] - x[j];
            if (change == 0) continue;
            x[j] = kept * next[j];
            largest = MAX(largest, curvature * fabs(change));
            const double *row = gram + j * k;
            for (Size i = 0; i < k; i++) pull[i] -= change * row[i];
        }
    }
    return largest;
}

BIND(descend)
{
    Array gram, starts, stiff, lower, upper, x, pull, work;
    double lambda, l1, l2;
    PARSE("O&O&O&O&O&dddO&O&O&", in, &gram, longs, &starts, in, &stiff, in, &lower, in, &upper,
          &lambda, &l1, &l2, out, &x, out, &pull, out, &work);
    Size k = x.count;
    REQUIRE(gram.count == k * k && lower.count == k && upper.count == k && pull.count == k);
    REQUIRE(work.count == k && starts.count == stiff.count + 1);
    REQUIRE(((int64_t *)starts.data)[stiff.count] == k);
    return PyFloat_FromDouble(descend(k, gram.data, stiff.count, starts.data, stiff.data, lower.data,
                                      upper.data, lambda, l1, l2, x.data, pull.data, work.data));
}

static PyMethodDef functions[] = {ROW(descend), {NULL}};
static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "lasso", NULL, 0, functions};

PyMODINIT_FUNC PyInit_lasso(void) { return PyModuleDef_Init(&module); }
