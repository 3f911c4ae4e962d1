/* Coordinate descent for the working set's subproblem. lasso.pyi has the types. */
#include "binding.h"

/* One pass over the groups starts[g]:starts[g + 1] of x, for the objective
 *   ½‖Ax − b‖² + λ(Σ‖x_g‖ + l1·‖x‖₁ + ½·l2·‖x‖²),  with lower ≤ x ≤ upper.
 * Each group takes a proximal gradient step, for which curvatures[g] bounds its block of the Gram
 * matrix AᵀA. `correlation` is Aᵀ(b − Ax), and is kept up to date as x changes. Returns the largest
 * curvature × change of an entry, which is zero only at the minimiser. `next` is work space. */
WIDE static double descend(Size k, const double *gram, Size groups, const int64_t *starts,
                           const double *curvatures, const double *lower, const double *upper,
                           double lambda, double l1, double l2, double *x, double *correlation,
                           double *next)
{
    double largest = 0;
    for (Size g = 0; g < groups; g++) {
        Size first = starts[g];
        Size last = starts[g + 1];
        /* The norm of a group of one is an absolute value, so it joins the ℓ1 term. */
        int alone = last - first == 1;
        double curvature = curvatures[g] + lambda * l2;
        double threshold = lambda * (l1 + alone);
        double squared = 0;
        for (Size j = first; j < last; j++) {
            double target = curvatures[g] * x[j] + correlation[j];
            double unbounded = 0;
            if (curvature > 0) unbounded = copysign(MAX(fabs(target) - threshold, 0), target) / curvature;
            next[j] = MIN(MAX(unbounded, lower[j]), upper[j]) + 0.0; /* The sum turns −0 into 0. */
            squared += next[j] * next[j];
        }
        /* The group's norm shrinks all its entries by one factor. */
        double shrinkage = 1;
        if (!alone && squared != 0) shrinkage = MAX(1 - lambda / (curvature * sqrt(squared)), 0);
        for (Size j = first; j < last; j++) {
            double change = shrinkage * next[j] - x[j];
            if (change == 0) continue;
            x[j] = shrinkage * next[j];
            largest = MAX(largest, curvature * fabs(change));
            const double *row = gram + j * k;
            for (Size i = 0; i < k; i++) correlation[i] -= change * row[i];
        }
    }
    return largest;
}

BIND(descend)
{
    Array gram, starts, curvatures, lower, upper, x, correlation, work;
    double lambda, l1, l2;
    PARSE("O&O&O&O&O&dddO&O&O&", in, &gram, longs, &starts, in, &curvatures, in, &lower, in, &upper,
          &lambda, &l1, &l2, out, &x, out, &correlation, out, &work);
    Size k = x.count;
    Size groups = curvatures.count;
    REQUIRE(gram.count == k * k && lower.count == k && upper.count == k && correlation.count == k);
    REQUIRE(work.count == k && starts.count == groups + 1);
    REQUIRE(((int64_t *)starts.data)[groups] == k);
    double largest = descend(k, gram.data, groups, starts.data, curvatures.data, lower.data,
                             upper.data, lambda, l1, l2, x.data, correlation.data, work.data);
    return PyFloat_FromDouble(largest);
}

static PyMethodDef functions[] = {ROW(descend), {NULL}};
static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "lasso", NULL, 0, functions};

PyMODINIT_FUNC PyInit_lasso(void) { return PyModuleDef_Init(&module); }
